"""Teach a graft: first one step after another from stored maps, and then all of it at once."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from graft.dense import Dense
from graft.factors import Ternary
from graft.network import Graft, Slots, Step
from graft.teacher import convolutions, stages_of, stem_of
from lightning_prom.training.distillation.hardening import harden
from lightning_prom.training.distillation.schedule import Schedule, rate

_STEPS_AND_BATCHES = ((1500, 2), (1800, 4), (1400, 12), (1000, 32))  # for each stage
_RATES = {"codes": 0.2, "shortcut": 0.03, "kernels": 0.1, "others": 0.01}
_TOGETHER_RATES = {"kernels": 0.01, "others": 0.002}
_LEAK = 0.2  # an error counts less where the ReLU will hide it
_GUIDED_UNTIL = 0.4  # of the steps
_CHUNK = 32


def fit_stages(graft: Graft, teacher: Any, stems: Tensor, importances: list[Slots]) -> None:
    """Each step reads what the earlier ones give, so that it makes up for some of their errors."""
    theirs, ours = stems, _mapped(lambda x: [x / graft.spreads[0]["before"]], stems)[0]
    for number, (steps, stage) in enumerate(zip(graft.stages, stages_of(teacher), strict=True)):
        spread, slots = graft.spreads[number], {"before": ours}

        def targets(features: Tensor, stage: Any = stage, spread: Slots = spread) -> list[Tensor]:
            maps = list(convolutions(stage, features))
            return [*(linear / spread[slot] for slot, linear, _ in maps), maps[-1][-1]]

        *wanted, theirs = _mapped(targets, theirs)
        for index, step in enumerate(steps.children()):
            guide, target = wanted[index:] if step.factors.has_relu else (None, wanted[index])
            importance = importances[number][step.writes]
            _fit_step(step, slots, target, guide, importance, *_STEPS_AND_BATCHES[number])
            slots[step.writes] = _run(step, slots)
            seen, true = slots[step.writes][:256].float(), target[:256].float().relu()
            error = F.mse_loss(seen, true) / true.var((0, 2, 3)).mean()
            print(f"Stage {number + 1}, step {index + 1}: relative error {error:.3f}", flush=True)
        ours = slots["sum"]


def fit_together(graft: Graft, teacher: Any, crops: Iterable[Tensor], minutes: float) -> None:
    """The codes stay as they are."""
    for part in graft.modules():
        if isinstance(part, Ternary):
            part.codes.requires_grad_(False)
    optimizer, schedule = _adam(graft, _TOGETHER_RATES), Schedule(minutes)
    for count, images in enumerate(crops):
        if (progress := schedule.progress(count, reserve=0)) >= 1:
            print(f"All stages together: {count:,} steps", flush=True)
            return
        with torch.no_grad():
            wanted = [stem_of(teacher, images.contiguous(memory_format=torch.channels_last))]
            for stage in stages_of(teacher):
                wanted.append(stage(wanted[-1]))
        maps = graft(wanted[0])
        errors = [F.mse_loss(a, b) / b.var() for a, b in zip(maps[2:], wanted[3:], strict=True)]
        ours, theirs = (teacher.fc(m[-1].mean((2, 3))).log_softmax(1) for m in (maps, wanted))
        divergence = F.kl_div(ours, theirs, reduction="batchmean", log_target=True)
        _descend(optimizer, sum(errors) + 0.2 * divergence, progress)


def _fit_step(
    step: Step,
    slots: Slots,
    target: Tensor,
    guide: Tensor | None,
    importance: Tensor,
    steps: int,
    batch_size: int,
) -> None:
    """A `guide` is the teacher's map at the place of the factors' own ReLU."""
    factors, first = step.factors, {name: map_[:256].float() for name, map_ in slots.items()}
    with torch.no_grad():
        factors.mean.copy_(first[step.reads].mean((0, 2, 3)))
        factors.bias += (target[:256] - step(first)).mean((0, 2, 3))
    optimizer = _adam(step, _RATES)
    codes = [p for name, p in step.named_parameters() if "codes" in name and p.requires_grad]
    steps = steps // 4 if isinstance(factors, Dense) else steps * (1 if guide is None else 2)
    for progress in torch.linspace(0, 1, steps).tolist():
        chosen = torch.randint(len(target), (batch_size,))
        batch = {name: map_[chosen].float() for name, map_ in slots.items()}
        if guide is None or progress >= _GUIDED_UNTIL or isinstance(factors, Dense):
            output, loss = step(batch), torch.zeros(())
        else:
            filtered = factors.filtered(factors.mixed(batch[step.reads]))
            output = factors.output(filtered) + step.beside(batch)
            repeated = guide[chosen].repeat_interleave(filtered.shape[1] // guide.shape[1], dim=1)
            loss = (1 - progress / _GUIDED_UNTIL) ** 2 * _miss(filtered, repeated).mean()
        loss = loss + (_miss(output, target[chosen]) * importance).mean()
        _descend(optimizer, loss, progress)
        for weight in codes:
            harden(weight, progress)


def _miss(output: Tensor, target: Tensor) -> Tensor:
    return (F.leaky_relu(output, _LEAK) - F.leaky_relu(target.float(), _LEAK)).square()


def _adam(module: nn.Module, rates: dict[str, float]) -> torch.optim.Adam:
    groups = []
    for name, parameter in module.named_parameters():
        kind = name.rpartition(".")[2]
        is_codes = kind == "codes"
        peak = rates.get("shortcut" if is_codes and "shortcut" in name else kind, rates["others"])
        groups.append({"params": [parameter], "peak": peak, "end": 1 + is_codes})
    return torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12, fused=True)


def _descend(optimizer: torch.optim.Optimizer, loss: Tensor, progress: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = group["peak"] * rate(progress, group["end"])
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()


def _run(step: Step, slots: Slots) -> Tensor:
    def output(*maps: Tensor) -> list[Tensor]:
        return [step(dict(zip(slots, maps, strict=True))).relu()]

    return _mapped(output, *slots.values())[0]


@torch.no_grad()
def _mapped(function: Callable[..., list[Tensor]], *maps: Tensor) -> list[Tensor]:
    """The function's results for all images, in half precision."""
    chunks = zip(*(map_.split(_CHUNK) for map_ in maps), strict=True)
    rows = [[out.half() for out in function(*(map_.float() for map_ in row))] for row in chunks]
    return [torch.cat(column) for column in zip(*rows, strict=True)]
