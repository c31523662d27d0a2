"""Names that zoo/cli/comparing.py still imports."""

from typing import Any

from lightning_prom.runtime.op_types import Shape as Shape
from lightning_prom.runtime.op_types import shapes_of as shapes_of
from lightning_prom.runtime.steps import Steps


def input_channels(operations: Any) -> int:
    return Steps(operations, None).input_channels
