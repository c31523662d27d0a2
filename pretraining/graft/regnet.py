"""Teach a RegNet the teacher's maps, one residual block of the teacher at a time.

A RegNet's trunk has no room for the maps inside those blocks. So each of them is learned by half of
a stage, in which only the middle of each branch and the end of the last block have a ReLU.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from graft.fitting import GUIDED_UNTIL, descend, mapped, miss
from graft.network import Slots
from graft.teacher import convolutions, measure, stages_of, stem_of
from lightning_prom import convert
from lightning_prom.models.architectures import build
from lightning_prom.training.distillation import folding
from lightning_prom.training.distillation.hardening import harden
from lightning_prom.training.distillation.matching import LearnedMatch

# Steps, images in each, and the codes' learning rate
_FRONT = (2000, 3, 0.1)
_STAGES = {1: (960, 6, 0.15), 2: (960, 12, 0.15), 3: (720, 32, 0.15)}
_KERNELS_SHARE, _OTHERS_RATE = 0.6, 0.015
_HELD_OUT = 128
_HIDDEN = "0.f.b.2"  # the ReLU in the middle of the first branch


def taught_regnet(name: str, teacher: Any, images: Tensor) -> nn.Module:
    spreads, importances = measure(teacher, images[:96].float())
    network: Any = convert(build(name, teacher.fc.out_features))
    network.to(memory_format=torch.channels_last)
    network.stem[2].weight.data.zero_()
    ours, theirs = images, mapped(lambda x: [stem_of(teacher, x)], images)[0]
    for number, stage in enumerate(stages_of(teacher)):
        blocks, importance = list(network.trunk_output[number]), importances[number]
        half, width = (len(blocks) + 1) // 2, blocks[0].f.c[0].out_channels
        kept = {
            slot: i.flatten().argsort(descending=True)[:width] for slot, i in importance.items()
        }
        inner0, sum0, inner1, sum1, theirs = _targets(stage, theirs, spreads[number], kept)
        for index, block in enumerate(blocks):
            block.f.a[2].weight.data.fill_(number > 0)
            block.f.b[2].weight.data.zero_()
            block.activation.weight.data.fill_(not number or index + 1 not in (half, len(blocks)))
        if number == 0:  # too small to learn its counterpart, so it learns with the next stage
            front, guide = [network.stem, *blocks], (f"{len(blocks)}.activation", sum1)
            continue
        weights, plan = importance["sum"][kept["sum"]], _STAGES[number]
        if number == 1:
            ours = _fit([*front, *blocks[:half]], ours, sum0, weights, guide, *_FRONT)
        else:
            ours = _fit(blocks[:half], ours, sum0, weights, (_HIDDEN, inner0), *plan)
        ours = _fit(blocks[half:], ours, sum1, weights, (_HIDDEN, inner1), *plan)
    adapter = LearnedMatch("", "", *(m[_HELD_OUT:].float().mean((2, 3)) for m in (ours, theirs)))
    network.fc.weight.data.copy_(teacher.fc.weight @ adapter.weight.data)
    network.fc.bias.data.copy_(teacher.fc(adapter.bias.data))
    return network.eval()


def _targets(stage: Any, features: Tensor, spread: Slots, kept: Slots) -> list[Tensor]:
    """The kept channels of the stage's four maps before their ReLUs, and then its whole output."""

    def of(chunk: Tensor) -> list[Tensor]:
        maps = list(convolutions(stage, chunk))
        chosen = [(linear / spread[slot])[:, kept[slot]] for slot, linear, _ in maps]
        return [*(m.contiguous(memory_format=torch.channels_last) for m in chosen), maps[-1][-1]]

    return mapped(of, features)


def _fit(
    parts: list[Any],
    inputs: Tensor,
    target: Tensor,
    importance: Tensor,
    guide: tuple[str, Tensor],
    steps: int,
    batch_size: int,
    rate: float,
) -> Tensor:
    """Returns the parts' outputs. The `guide` names an activation, and what it should read."""
    chain, batches = nn.Sequential(*parts), inputs[:64].float().split(16)
    for block in (part for part in parts if hasattr(part, "proj")):
        block.f.c[1].weight.data.fill_(0.5 if block.proj else 0.3)
        if block.proj:
            block.proj[1].weight.data.fill_(0.5)
    update_bn(batches, chain)
    folded, norms = folding.fold(chain, batches, finer=1.1)
    quick: Any = folded.to(memory_format=torch.channels_last).train()
    layers = folding.learning_layers(quick)
    codes = [layer.weight for layer in layers if layer.rule.is_ternary]
    kernels = [layer.weight for layer in layers if not layer.rule.is_ternary]
    others = [p for layer in layers for p in (layer.gain, layer.shift)]
    groups = [
        {"params": codes, "peak": rate, "end": 2},
        {"params": kernels, "peak": _KERNELS_SHARE * rate, "end": 1},
        {"params": others, "peak": _OTHERS_RATE, "end": 1},
    ]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12, fused=True)
    last, quick[-1].activation = quick[-1].activation, nn.Identity()
    (name, guiding), seen, channels = guide, [], target.shape[1]
    with quick.get_submodule(name).register_forward_pre_hook(
        lambda _, inputs: seen.append(inputs[0].clone())
    ):
        for progress in torch.linspace(0, 1, steps).tolist():
            chosen = torch.randint(_HELD_OUT, len(inputs), (batch_size,))
            output, hidden = quick(inputs[chosen].float()), seen.pop()
            loss = (miss(output[:, :channels], target[chosen]) * importance).mean()
            if progress < GUIDED_UNTIL:
                error = miss(hidden[:, : guiding.shape[1]], guiding[chosen]).mean()
                loss += (1 - progress / GUIDED_UNTIL) ** 2 * error
            descend(optimizer, loss, progress)
            for weight in codes:
                harden(weight, progress)
    quick[-1].activation = last
    folding.unfold(quick, norms, chain)
    outputs = mapped(lambda chunk: [quick(chunk)], inputs)[0]
    true = target[:_HELD_OUT].float().relu()
    error = F.mse_loss(outputs[:_HELD_OUT, :channels].float(), true) / true.var((0, 2, 3)).mean()
    print(f"{len(parts)} parts: relative error {error:.3f} on held-out crops", flush=True)
    return outputs
