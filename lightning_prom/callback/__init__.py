"""PROMCallback, and the parts of its job."""

from lightning_prom.callback.callback import PROMCallback

__all__ = ["PROMCallback"]
