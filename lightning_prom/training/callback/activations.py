"""What a loss makes of a network's outputs, read from the graph that autograd has kept of it."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn

# By the name of a node. Of those between the loss and an output, the nearest to the output counts.
_ACTIVATIONS: dict[str, str | None] = {
    **dict.fromkeys(("Softmax", "LogSoftmax", "Logsumexp", "NllLoss", "NllLoss2D"), "softmax"),
    **dict.fromkeys(("Sigmoid", "LogSigmoid", "BinaryCrossEntropyWithLogits"), "sigmoid"),
    # Outputs that go into these are probabilities already, or features.
    **dict.fromkeys(("Log", "Mm", "Addmm", "Bmm", "Convolution"), "none"),
    "CompiledFunction": None,  # which hides what it does
}


def activations_under(
    loss: Tensor, outputs: Mapping[nn.Module, Iterable[Tensor]]
) -> dict[nn.Module, str | None]:
    """For each network whose outputs reach the loss. None if they meet both, or it is unclear."""
    owners = {(t.grad_fn, t.output_nr): net for net, tensors in outputs.items() for t in tensors}
    found: dict[nn.Module, set[str | None]] = {}
    waiting: list[Any] = [((loss.grad_fn, loss.output_nr), "none")]
    seen = set()
    while waiting:
        edge, activation = state = waiting.pop()
        if state in seen or (node := edge[0]) is None:
            continue
        seen.add(state)
        if edge in owners:
            found.setdefault(owners[edge], set()).add(activation)
        else:
            activation = _ACTIVATIONS.get(node.name().partition("Backward")[0], activation)
            waiting += ((before, activation) for before in node.next_functions)
    return {network: _the_one(met) for network, met in found.items()}


def _the_one(activations: set[str | None]) -> str | None:
    """A second term, such as a detector's boxes, does not undo a softmax."""
    first, *others = activations - {"none"} or {"none"}
    return None if others else first
