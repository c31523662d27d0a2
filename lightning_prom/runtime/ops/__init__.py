"""The operators. Each is one class, with its name and its fields in a file, and its shape rule.

export/ops/ says how each is found in a network and written in ONNX. A new one needs a class here,
an entry there, and a kernel in csrc/.
"""

# ruff: noqa: F401
from lightning_prom.runtime.ops.activations import (
    ELU,
    GELU,
    GELUTanh,
    Hardsigmoid,
    Hardswish,
    Mish,
    Sigmoid,
    SiLU,
    Tanh,
)
from lightning_prom.runtime.ops.layers import (
    Conv,
    ConvTranspose,
    Identity,
    Linear,
    Pointwise,
    Scale,
)
from lightning_prom.runtime.ops.layouts import Flatten, Join, Permute, Reshape, Swap
from lightning_prom.runtime.ops.maps import (
    Add,
    Arithmetic,
    Bilinear,
    BilinearAligned,
    Concatenate,
    Divide,
    Gate,
    Multiply,
    Nearest,
    NearestExact,
    Resize,
    Subtract,
)
from lightning_prom.runtime.ops.moves import Constant, Fit, Pad, Regroup, Select, Transpose
from lightning_prom.runtime.ops.norms import (
    AcrossChannels,
    ChannelMax,
    ChannelMean,
    GroupNorm,
    LayerNorm,
    LogSoftmax,
    Magnitude,
    Softmax,
)
from lightning_prom.runtime.ops.pools import (
    AdaptiveAverage,
    AdaptiveMax,
    Average,
    AveragePool,
    MaxPool,
    Pool,
)
