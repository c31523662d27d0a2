"""A bar for each long pass over the inputs."""

from collections.abc import Iterable
from typing import TypeVar

from rich.console import Console
from rich.progress import track

Item = TypeVar("Item")


def tracked(items: Iterable[Item], work: str, progress: bool) -> Iterable[Item]:
    return track(items, work, console=Console(stderr=True), transient=True) if progress else items
