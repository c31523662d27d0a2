"""Merges each activation and each scale into the operator before it, where C does them for free.

A file keeps them as steps of their own, so it need not change when the kernels learn more. A merged
operator makes the value of its last part, and so has that value's fixed scale.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_prom.runtime.op_types import Activation, Kernel, Layer
from lightning_prom.runtime.ops import Gate, Scale


def fused(ops: Mapping[Any, Kernel], outputs: Iterable[Hashable]) -> dict[Any, Kernel]:
    """The operators that make the same `outputs`, by their values."""
    reads = Counter([*outputs, *(value for op in ops.values() for value in op.operands)])
    result: dict[Any, Kernel] = {}
    for value, op in ops.items():
        is_alone = op.input in result and reads[op.input] == 1
        if both := is_alone and _merged(result[op.input], op):
            del result[op.input]
        result[value] = both or op
    return result


def _merged(first: Kernel, second: Kernel) -> Kernel | None:
    if isinstance(first, Layer) and first.is_linear:
        if isinstance(second, Activation) and not second.flatten:
            return replace(first, activation=second)
        if isinstance(second, Scale) and first.other is None and second.outputs == first.outputs:
            return _rescaled(first, second)
    if isinstance(first, Layer | Gate) and isinstance(second, Scale) and second.only_multiplies:
        factors = second.per_channel[0]
        if first.factors is None and getattr(first, "outputs", len(factors)) == len(factors):
            return replace(first, factors=factors)
    return None


@np.errstate(all="ignore")  # a diverged network gives NaN, as it does in PyTorch
def _rescaled(layer: Layer, scale: Scale) -> Layer:
    (own_scale, own_bias, _), (times, plus, slopes) = layer.per_channel, scale.per_channel
    per_channel = np.array([own_scale * times, own_bias * times + plus, slopes])
    return replace(layer, per_channel=per_channel, other=scale.other, ceiling=scale.ceiling)
