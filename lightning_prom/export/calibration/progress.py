"""A bar for each long pass over the inputs."""

from collections.abc import Iterable
from typing import TypeVar

from rich.console import Console
from rich.progress import track

Item = TypeVar("Item")


def tracked(items: Iterable[Item], work: str, progress: bool) -> Iterable[Item]:
    console = Console(stderr=True)
    is_shown = progress and console.is_terminal  # elsewhere a bar would only leave an empty line
    return track(items, work, console=console, transient=True) if is_shown else items
