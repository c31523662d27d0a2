"""What the files of a run's folder and of a Hub repo are called."""

WEIGHTS_FILE = "model.safetensors"

BEST, LAST = "best.ckpt", "last.ckpt"
MANIFEST_FILE = "prom-run.json"
LOGS = "logs"
PHOTOS_FILE = f"{LOGS}/photos.json"
SETTINGS_FILE = "config.yaml"  # in LOGS/version_N, for the start and for each resumption

CONFIG_FILE = "config.json"
CARD_FILE, LICENSE_FILE, PLOT_FILE = "README.md", "LICENSE", "cost.png"
