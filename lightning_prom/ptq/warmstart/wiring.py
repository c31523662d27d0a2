"""How often each layer runs, and which feed only a batch norm, by name."""

from collections import Counter
from collections.abc import Callable, Iterable

from torch import nn

from lightning_prom.conversion.dataflow import trace_dataflow


def wiring(
    network: nn.Module, layers: Iterable[str], run: Callable[[], object]
) -> tuple[Counter[str], dict[str, str]]:
    names = {module: name for name, module in network.named_modules()}
    ours = {network.get_submodule(name): name for name in layers}
    flow = trace_dataflow(network, ours, run)
    calls = Counter({ours[layer]: count for layer, count in flow.calls.items() if layer in ours})
    return calls, {name: names[norm] for m, name in ours.items() if (norm := flow.norm_after(m))}
