"""The `implicitda` command: `app` declares it, and `commands` does and prints the smaller ones.

It may import everything, and does so late.
"""

from implicitda.flows.cli.app import main

__all__ = ["main"]
