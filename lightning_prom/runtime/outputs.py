"""What a network returns: a tensor, or lists and dicts of them."""

from collections.abc import Callable, Iterator
from typing import Any

Tree = Any
"""A leaf, or a list or a dict of trees."""


def leaves(tree: Tree) -> Iterator[Any]:
    return (leaf for _, leaf in with_paths(tree))


def with_paths(tree: Tree, path: str = "") -> Iterator[tuple[str, Any]]:
    """
    >>> list(with_paths({"maps": [4, 5], "boxes": 6}))
    [('maps.0', 4), ('maps.1', 5), ('boxes', 6)]
    """
    if not isinstance(tree, dict | list | tuple):
        yield path, tree
        return
    for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield from with_paths(branch, f"{path}.{key}" if path else str(key))


def mapped(tree: Tree, function: Callable[[Any], Any]) -> Tree:
    """Lists become tuples."""
    if isinstance(tree, dict):
        return {key: mapped(branch, function) for key, branch in tree.items()}
    if isinstance(tree, list | tuple):
        return tuple(mapped(branch, function) for branch in tree)
    return function(tree)
