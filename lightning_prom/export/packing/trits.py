"""Five ternary codes to a byte, as the digits of a base-3 number (3^5 = 243)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_prom.errors import PROMError

_PLACES = torch.tensor([1, 3, 9, 27, 81], dtype=torch.uint8)
_CODES_OF_BYTE = (torch.arange(243)[:, None] // _PLACES % 3 - 1).to(torch.int8)


def pack_trits(codes: Tensor) -> Tensor:
    """A digit is its code plus 1, and the first code is the lowest digit. Code 0 fills the end.

    >>> pack_trits(torch.tensor([1, -1, 0, 0, -1, 1]))  # 2 + 0 + 9 + 27 + 0, 2 + 3 + 9 + 27 + 81
    tensor([ 38, 122], dtype=torch.uint8)
    """
    codes = F.pad(codes.flatten().to("cpu", torch.int8), (0, -codes.numel() % 5))
    return ((codes + 1).to(torch.uint8).view(-1, 5) * _PLACES).sum(1, dtype=torch.uint8)


def unpack_trits(packed: Tensor, count: int) -> Tensor:
    """The first `count` codes, as int8."""
    if packed.dtype != torch.uint8 or packed.shape != (-(-count // 5),):
        raise PROMError(f"{count} ternary codes need {-(-count // 5)} bytes, not {packed.numel()}")
    if (packed > 242).any():
        raise PROMError("a byte above 242 is not five ternary codes")
    return _CODES_OF_BYTE.index_select(0, packed.int()).flatten()[:count]
