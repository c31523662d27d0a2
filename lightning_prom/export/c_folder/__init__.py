"""A packed file → C sources that build on their own. templates/ has those that never change."""

from lightning_prom.export.c_folder.names import DEFAULT_NAME, check_name
from lightning_prom.export.c_folder.project import c_sources

__all__ = ["DEFAULT_NAME", "c_sources", "check_name"]
