"""The structures of csrc/integer.h, which explains their fields."""

from ctypes import (
    Structure,
    c_bool,
    c_float,
    c_int16,
    c_int32,
    c_uint8,
    c_uint16,
)
from enum import IntEnum

import numpy as np

from lightning_prom.runtime import native
from lightning_prom.runtime.native import all_of

SEGMENTS = 512  # of a curve
TABLES = 4  # in a round, as in csrc/integer/tables.h
MOST_INPUTS_IN_16_BITS = 255
LARGEST_INDEX = 2**16 - 1  # of a row, a column or a step

MapType = IntEnum("MapType", {"INT8": 1, "INT16": 2, "FLOAT": 4})
Ending = IntEnum("Ending", "RECTIFY CAP SATURATE LEAK ANY", start=0)
Kind = IntEnum(
    "Kind",
    "ADD_UP MULTIPLY DEPTHWISE SUM_POOL MAX_POOL SELECT RESAMPLE RESHAPE PRODUCT "
    "FROM_FLOATS FROM_PIXELS TO_FLOATS RUN_FLOATS READ_FLOATS",
    start=0,
)

CHANNEL = np.dtype(
    [("bias", "<i4"), ("multiplier", "<i2"), ("shift", "u1"), ("segment_bits", "u1")]
)


class Map(Structure):
    _fields_ = ("shape", native.Shape), *all_of(c_int32, "type rows place"), ("scale", c_float)


class Rescaling(Structure):
    _fields_ = (
        *all_of(c_int32, "channels residual_gains gains ceilings curve"),
        *all_of(c_int16, "low high"),
        *all_of(c_uint8, "ending spare_bits"),
        ("is_shared_by_channels", c_bool),
    )


class Step(Structure):
    _fields_ = (
        *all_of(c_int32, "kind source other target"),
        *all_of(native.Window, "rows columns"),
        *all_of(c_int32, "table scratch band chunk groups"),
        *all_of(c_uint8, "tile terms trits"),
        ("rescaling", Rescaling),
    )


class Task(Structure):
    _fields_ = all_of(c_uint16, "step row")
