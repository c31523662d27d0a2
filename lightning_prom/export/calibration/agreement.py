"""Judges a file with fixed scales against the outputs that each image's own scales give.

An average hides a rare class, and a small output beside a large one. So the file is judged by its
worst class, and by the worst channel, row or column of any output.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lightning_prom.errors import PROMError, listing
from lightning_prom.export.calibration.inputs import Input
from lightning_prom.export.calibration.progress import tracked
from lightning_prom.models.description import Description
from lightning_prom.runtime.input_range import InputRange
from lightning_prom.runtime.outputs import Tree, leaves, with_paths

Run = Callable[[np.ndarray], Tree]

_FEWEST_LOST = 3  # inputs, since rounding may tip one or two
_LOST_OF_A_CLASS, _LOST_OF_ALL = 0.25, 0.1
_LARGEST_ERROR = 0.15  # of the size of a part of an output
_MARGIN = 4  # times as far as noise of one int8 step in the input moves that part
_REMEDY = (
    "Nothing was written. Export it without fixed scales, or if a few of the inputs have far "
    "larger values than the model will ever see, leave those out."
)


class Agreement(NamedTuple):
    inputs: int
    distance: float  # of the median input's outputs, as a share of their size
    same_class: float | None  # a share of the inputs, or None if the network is no classifier
    worst_class: float | None  # that share among the clear inputs of the class where it is least
    missing: Sequence[str]  # the classes that no input has


def judge(
    own: Run,
    fixed: Run,
    inputs: Sequence[Input],
    description: Description,
    missing: Sequence[str],
    progress: bool = False,
) -> Agreement:
    """Raises PROMError if `fixed` is much worse than `own`."""
    remedy = _REMEDY
    if missing:
        remedy += f" The scales leave room for {listing(missing)}, of which no input was given."
    errors, distances, logits = _Errors(), [], []
    for input in tracked(inputs, "Comparing the outputs", progress):
        wanted, found = own(batch := input.read()[None]), fixed(batch)
        errors.add(wanted, found)
        ours, theirs = (np.concatenate([*leaves(outputs)], None) for outputs in (wanted, found))
        distances.append(np.linalg.norm(theirs - ours) / (np.linalg.norm(ours) + 1e-12))
        if ours.size > 1 and [output.shape for output in leaves(wanted)] == [(1, ours.size)]:
            logits.append(_Decision.of(ours, theirs, description.activation))
    if not (logits and description.activation in ("softmax", "sigmoid")):
        _refuse_lost_outputs(errors, own, inputs, description.input_range, remedy)
    same = float(np.mean([decision.is_same for decision in logits])) if logits else None
    worst = _worst_class(logits, description.labels, remedy) if logits else None
    return Agreement(len(inputs), float(np.median(distances)), same, worst, missing)


def judge_translation(own: Run, fixed: Run, translated: Run, images: Iterable[np.ndarray]) -> None:
    """Raises PROMError if `translated` is much further from `own` than its source `fixed` is."""
    errors, allowed = _Errors(), _Errors()
    for image in images:
        errors.add(wanted := own(image[None]), translated(image[None]))
        allowed.add(wanted, fixed(image[None]))
    remedy = "Nothing was written. Fix its scales anew, with calibrate=inputs or --calibrate."
    # On so few images some parts hardly move by chance, so the worst one sets the bar for all.
    _refuse_beyond([shares.max() for *_, shares in allowed.by_part()], errors, remedy)


class _Decision(NamedTuple):
    """What a classifier makes of one input."""

    classes: np.ndarray  # one, unless each label has a sigmoid of its own
    leads: np.ndarray  # of each over the next class, or over zero
    kept: np.ndarray  # whether fixed scales give each too
    is_same: bool

    @classmethod
    def of(cls, wanted: np.ndarray, found: np.ndarray, activation: str | None) -> "_Decision":
        if activation == "sigmoid":
            chosen, again, bar = wanted > 0, found > 0, 0.0
        else:
            chosen, again = (np.arange(len(row)) == row.argmax() for row in (wanted, found))
            bar = np.partition(wanted, -2)[-2]
        # A lead that is slight beside the outputs' size is a tie, however they are scaled.
        clear = chosen & (wanted - bar > 0.05 * np.abs(wanted).max())
        return cls(np.flatnonzero(clear), wanted[clear] - bar, again[clear], all(chosen == again))


def _worst_class(
    decisions: Sequence[_Decision], labels: Sequence[str] | None, remedy: str
) -> float | None:
    """The share that it keeps of its clear inputs. Any rounding tips some that are near a tie."""
    classes, leads, kept = (np.concatenate(parts) for parts in [*zip(*decisions, strict=True)][:3])
    if not len(leads):
        return None
    clear = leads >= min(1, np.median(leads))
    counts, lost = Counter(classes[clear].tolist()), Counter(classes[clear & ~kept].tolist())
    for number, count in lost.most_common():
        if count >= max(_FEWEST_LOST, _LOST_OF_A_CLASS * counts[number]):
            raise PROMError(
                f"With fixed scales, {count} of the {counts[number]} inputs that clearly have the "
                f"class '{labels[number] if labels else number}' lose it. {remedy}"
            )
    if lost.total() >= max(_FEWEST_LOST, _LOST_OF_ALL * counts.total()):
        raise PROMError(
            f"With fixed scales, {lost.total()} of the {counts.total()} inputs that clearly have a "
            f"class lose it. {remedy}"
        )
    return min(1 - lost[number] / count for number, count in counts.items())


class _Errors:
    """For each number of each output, sums over the inputs."""

    def __init__(self) -> None:
        self._sums: dict[str, np.ndarray] = {}

    def add(self, wanted: Tree, found: Tree) -> None:
        for (name, ours), theirs in zip(with_paths(wanted), leaves(found), strict=True):
            ours = ours.astype(np.float64)
            terms = np.stack([(theirs - ours) ** 2, ours, ours**2, ours != 0, np.ones_like(ours)])
            self._sums[name] = self._sums.get(name, 0) + terms

    def by_part(self) -> Iterator[tuple[str, int, np.ndarray]]:
        """For each axis of each output, the error at each index as a share of the size there."""
        for name, sums in self._sums.items():
            for axis, length in enumerate(sums.shape[1:]):
                slices = np.moveaxis(sums, axis + 1, 1).reshape(len(sums), length, -1)
                error, total, size, active, count = slices.sum(2)
                if sums.ndim == 3:
                    # A logit may lie near zero by chance. It still varies as much as the others,
                    # whereas a score beside large coordinates does not.
                    spread = np.sqrt((size - total**2 / count).clip(min=0))
                    is_alike = spread + 1e-6 * np.sqrt(size.max()) >= 0.1 * np.median(spread)
                    size = np.maximum(size, is_alike * np.median(size))
                is_measurable = active >= 0.1 * count  # behind a ReLU, a channel may seldom fire
                yield name, axis, np.sqrt(error / size.clip(min=1e-30)) * is_measurable


def _refuse_lost_outputs(
    errors: _Errors, own: Run, inputs: Sequence[Input], seen: InputRange | None, remedy: str
) -> None:
    if all(shares.max() <= _LARGEST_ERROR for *_, shares in errors.by_part()):
        return
    noise, generator = _Errors(), np.random.default_rng(0)
    for input in inputs:
        batch = input.read()[None]
        step = np.abs(batch).max() / 127
        if seen:  # a large channel's step would drown a small one, and then excuse any error
            widths = np.diff(np.array(seen, np.float32)).reshape(-1, *[1] * (batch.ndim - 2))
            step = np.minimum(step, widths / 16)
        noise.add(own(batch), own(batch + step * generator.random(batch.shape, np.float32)))
    _refuse_beyond([shares for *_, shares in noise.by_part()], errors, remedy)


def _refuse_beyond(usual: Sequence[np.ndarray], errors: _Errors, remedy: str) -> None:
    for (name, axis, shares), drift in zip(errors.by_part(), usual, strict=True):
        for index in np.flatnonzero(~(shares <= np.maximum(_LARGEST_ERROR, _MARGIN * drift))):
            output = f"the output '{name}'" if name else "the output"
            raise PROMError(
                f"With fixed scales, {output} is off by {shares[index]:.0%} at index {index} of "
                f"its axis {axis}. {remedy}"
            )
