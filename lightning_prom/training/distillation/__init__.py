"""A trained network and unlabelled photos become an accurate ternary network.

One of the `initializers` gives the student its first weights, and pairs its feature maps with the
teacher's. A student that knows much already is then trained by `annealing`, and any other
`straight_through` its rounding. Every run ends with a polish on the teacher's probabilities.
"""

from lightning_prom.training.distillation.run import distill

__all__ = ["distill"]
