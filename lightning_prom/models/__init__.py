"""Names ↔ networks, and what is known about a model."""
