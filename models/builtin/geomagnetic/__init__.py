"""The paper's model: `model` assembles it from the step in `induction`, on a `legendre` grid."""
