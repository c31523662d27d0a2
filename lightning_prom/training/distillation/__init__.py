"""A trained network and unlabelled photos become an accurate ternary network."""

from lightning_prom.training.distillation.run import distill

__all__ = ["distill"]
