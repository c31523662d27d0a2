"""The activations that are more than a slope and a ceiling."""

from lightning_prom.runtime.op_types import Activation


class Hardsigmoid(Activation):
    op, kernel = "hardsigmoid", 32
    is_never_negative = True


class Hardswish(Activation):
    op, kernel = "hardswish", 33


class Sigmoid(Activation):
    op, kernel = "sigmoid", 34
    is_never_negative = True


class SiLU(Activation):
    op, kernel = "silu", 35


class GELU(Activation):
    op, kernel = "gelu", 36


class GELUTanh(Activation):
    op, kernel = "gelu_tanh", 37


class Tanh(Activation):
    op, kernel, since = "tanh", 38, 4


class Mish(Activation):
    op, kernel, since = "mish", 39, 4


class ELU(Activation):
    op, kernel, since = "elu", 40, 4
