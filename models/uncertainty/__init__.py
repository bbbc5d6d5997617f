"""What is not known of the state: the `prior`, and the `noise` of a step.

Both are `rows` times standard normals, which `factoring` finds from what users give. Nothing here
makes a large matrix dense unless it was given so.
"""
