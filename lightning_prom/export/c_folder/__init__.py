"""A packed file → C sources that build on their own. templates/ has those that never change."""

from lightning_prom.export.c_folder.sources import c_sources

__all__ = ["c_sources"]
