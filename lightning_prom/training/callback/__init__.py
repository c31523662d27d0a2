"""PROMCallback, and the parts of its job."""

from lightning_prom.training.callback.callback import PROMCallback

__all__ = ["PROMCallback"]
