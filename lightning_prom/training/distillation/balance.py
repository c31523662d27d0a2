"""Draw photos so that the teacher's rare classes come up as often as its common ones.

A student forgets the classes that it never sees, and most collections show few of them.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

_GUESSES = 5
_LEAST_SHARE = 0.1  # of an even share; or a rare class's few photos would be learned by heart


@torch.no_grad()
def balanced_weights(
    count: int,
    batches: Iterable[tuple[Tensor, Tensor]],
    logits_for: Callable[[Tensor], Tensor],
    is_late: Callable[[], bool],
) -> Tensor:
    """A weight for each of `count` photos. It is 0 for those that there was no time to look at.

    `batches` holds images with their indices.
    """
    rows = []
    for images, indices in batches:
        probabilities = logits_for(images).float().softmax(1).cpu()
        classes = probabilities.shape[1]
        rows.append((indices, *probabilities.topk(min(_GUESSES, classes))))
        if is_late():
            break
    indices, shares, guesses = (torch.cat(column) for column in zip(*rows, strict=True))
    totals = guesses.flatten().bincount(shares.flatten(), classes)
    frequencies = totals / totals.sum() + _LEAST_SHARE / classes
    return torch.zeros(count).index_put_((indices,), (shares / frequencies[guesses]).sum(1))
