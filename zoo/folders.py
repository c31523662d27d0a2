"""What the files in a model's folder, a Hub repo and a run's folder are called."""

from pathlib import Path

WEIGHTS_FILE = "model.safetensors"
BEST, LAST = "best.ckpt", "last.ckpt"
DISTILL_SETTINGS = "distill.json"
RUNS = "runs"  # where runs go by default


def final_checkpoint(folder: Path) -> Path:
    """The best checkpoint, or the last one of a run without validation."""
    return folder / (BEST if (folder / BEST).exists() else LAST)
