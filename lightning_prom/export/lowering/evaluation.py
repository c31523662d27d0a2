"""Works out the calls that need no kernel: views, arithmetic on lengths, and constants."""

import math
import operator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.export.lowering.lengths import reshape_by
from lightning_prom.export.lowering.nodes import ARITHMETIC, Call, leaves_of
from lightning_prom.export.lowering.views import Foreign, Length, Shaped, Unsupported

_ATTRIBUTES = {"shape", "ndim", "dtype"}
_OF_ANY_SIZES = {"size", "dim", "view", "reshape", "flatten", "unflatten", "expand"}
_OF_CONSTANTS = {"squeeze", "unsqueeze", "permute", "transpose", "getitem", "index_select"}
_OF_CONSTANTS |= {"narrow", "split", "chunk", "unbind", "flip", "repeat", "channel_shuffle"}
_ON_LENGTHS = (operator.add, operator.sub, operator.mul, operator.floordiv)


def evaluated(call: Call) -> Any:
    """What the call gives. Raises Unsupported if that takes a kernel, or cannot be told."""
    try:
        return _evaluated(call)
    # The arguments may be any that PyTorch takes, and a View takes only the usual ones.
    except (AttributeError, TypeError, ValueError, LookupError, RuntimeError) as error:
        raise Unsupported from error


def _evaluated(call: Call) -> Any:
    arguments = leaves_of((call.args, call.kwargs))
    if call.is_to(operator.getitem) and isinstance(call.args[0], list | tuple):
        return call.args[0][call.args[1]]
    if any(isinstance(argument, Foreign) for argument in arguments):
        raise Unsupported
    if any(isinstance(argument, Shaped) for argument in arguments):
        return _unchanged(call) or _viewed(call)
    if any(isinstance(argument, Length) for argument in arguments):
        return _length(call)
    if call.module is not None or call.is_in_place or _is_random(call.name):
        raise Unsupported
    target: Any = call.node.target
    if call.node.op == "call_method":
        return getattr(call.args[0], target)(*call.args[1:], **call.kwargs)
    return target(*call.args, **call.kwargs)


def _is_random(name: str) -> bool:
    return any(word in name for word in ("rand", "dropout", "bernoulli", "normal"))


def _length(call: Call) -> Any:
    if call.is_to(*_ON_LENGTHS) and all(isinstance(number, int) for number in call.args):
        return Length(call.node.target(*call.args))  # type: ignore[operator]
    if call.is_to(operator.add) and all(isinstance(shape, tuple) for shape in call.args):
        return call.args[0] + call.args[1]
    raise Unsupported


def _unchanged(call: Call) -> Any:
    """The argument that the call gives back as it is, if there is one."""
    first, *others = call.args
    if call.is_to("contiguous", "clone", "detach", "float", "type_as") or call.is_to(torch.clone):
        is_float = all(other.dtype == torch.float32 for other in others)
        return first if is_float and isinstance(first, Shaped) else None
    if call.is_to("to") and [*others, *call.kwargs.values()] == [torch.float32]:
        return first
    if call.is_to(F.dropout, F.dropout1d, F.dropout2d):
        return None if call.options("p", "training").get("training", True) else first
    if call.is_to(torch.cat) and len(first) == 1:
        return first[0]
    neutral = 0 if call.is_to(*ARITHMETIC["add"]) else 1 if call.is_to(*ARITHMETIC["mul"]) else None
    if neutral is not None and not call.kwargs:
        for tensor, number in (call.args, call.args[::-1]):
            if type(number) in (int, float) and number == neutral:
                return tensor
    return None


def _viewed(call: Call) -> Any:
    tensor, *others = call.args
    if isinstance(tensor, Tensor):  # a constant that takes on a tensor's type
        if call.is_to("type_as", "to"):
            return tensor.float()
        raise Unsupported
    if call.is_to(getattr) and others[0] in _ATTRIBUTES:
        return getattr(tensor, others[0])
    if call.is_to(reshape_by):
        factors = ([f if isinstance(f, int) else f[0].shape[f[1]] for f in s] for s in others[0])
        return tensor.reshape([*map(math.prod, factors)])
    if call.is_to(nn.Flatten):
        return tensor.flatten(call.module.start_dim, call.module.end_dim)
    if call.is_to(nn.Unflatten):
        return tensor.unflatten(call.module.dim, call.module.unflattened_size)
    if call.is_to(nn.ChannelShuffle):
        return tensor.channel_shuffle(call.module.groups)
    if call.is_to(torch.squeeze, "squeeze") and not (others or call.kwargs or call.is_for_file):
        raise Unsupported  # PyTorch also drops a batch of one
    has_lengths = any(isinstance(n, Length) for n in leaves_of((others, call.kwargs)))
    is_view = call.name in _OF_ANY_SIZES or (call.name in _OF_CONSTANTS and not has_lengths)
    if not is_view or not call.is_pytorchs or (has_lengths and _repeats_by_a_length(call)):
        raise Unsupported
    return getattr(tensor, call.name)(*others, **call.kwargs)


def _repeats_by_a_length(call: Call) -> bool:
    sizes = leaves_of(call.args[1:])
    return call.name == "expand" and any(
        isinstance(new, Length) and new != old
        for new, old in zip(sizes, call.args[0].shape, strict=True)
    )
