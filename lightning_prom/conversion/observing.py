"""Observe a network while it runs, and leave it as it was."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, update_wrapper
from typing import Any, TypeVar

from torch import nn

Kept = TypeVar("Kept")


def hooked(
    modules: Iterable[nn.Module],
    *,
    before: Callable[[Any, Any], object] | None = None,
    after: Callable[[Any, Any, Any], object] | None = None,
) -> ExitStack:
    """Call `before(module, input)` and `after(module, input, output)` until the result is closed.

    Both see the module's own first argument and output, whatever other hooks make of them.
    """
    hooks = ExitStack()
    for module in dict.fromkeys(modules):
        if before:
            hook = partial(_call_hook, before)
            hooks.enter_context(module.register_forward_pre_hook(hook, with_kwargs=True))
        if after:
            hook = partial(_call_hook, after)
            hooks.enter_context(module.register_forward_hook(hook, with_kwargs=True, prepend=True))
    return hooks


@contextmanager
def recording(
    modules: Iterable[nn.Module], keep: Callable[[Any, Any, Any], Kept]
) -> Iterator[dict[Any, list[Kept]]]:
    """For each module that runs, `keep(module, input, output)` of each of its calls."""
    kept: dict[nn.Module, list[Kept]] = defaultdict(list)
    with hooked(modules, after=lambda module, *call: kept[module].append(keep(module, *call))):
        yield kept


def wrapped(owner: object, name: str, wrapper: Callable[..., Any]) -> ExitStack:
    """Call `wrapper(method, *args, **kwargs)` in a method's place, until the result is closed.

    Unlike a hook, this also sees `network.forward(images)`.
    """
    undo, attributes, method = ExitStack(), vars(owner), getattr(owner, name)
    if name in attributes:
        undo.callback(attributes.update, {name: attributes[name]})
    attributes[name] = update_wrapper(partial(wrapper, method), method)
    undo.callback(attributes.pop, name)
    return undo


@contextmanager
def evaluating(*networks: nn.Module) -> Iterator[None]:
    """Eval mode, after which each module gets its own mode back."""
    modes = {module: module.training for network in networks for module in network.modules()}
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def _call_hook(
    hook: Callable[..., object], module: nn.Module, args: Any, kwargs: Any, *output: Any
) -> None:
    hook(module, next(iter((*args, *kwargs.values())), None), *output)
