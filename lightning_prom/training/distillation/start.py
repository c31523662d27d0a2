"""What a student can take from its teacher before it learns anything."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from lightning_prom.conversion import Scheme, convert
from lightning_prom.errors import PROMError
from lightning_prom.inspection import is_trained, wholly_uncompiled
from lightning_prom.layers import PReLU, is_converted
from lightning_prom.models.architectures import (
    build,
    head_size,
    identify,
    replace_head,
    silence_residual_branches,
)
from lightning_prom.models.info import describe
from lightning_prom.models.pretrained import facts_of
from lightning_prom.training.batches import logits_of
from lightning_prom.training.distillation import folding, matching, solving
from lightning_prom.training.distillation.front import Front
from lightning_prom.training.distillation.head import Head, lend_head
from lightning_prom.transfer.channels import channels_of, equalize, is_pointwise, last_place
from lightning_prom.transfer.families import Outline, has_relu6, outline, parts_before
from lightning_prom.transfer.frames import widen
from lightning_prom.transfer.inheritance import (
    Legacy,
    are_related,
    copy_weights,
    set_nearest_codes,
    with_float_weights,
)
from lightning_prom.transfer.refit import refit
from lightning_prom.transfer.transplant import STAGES, by_map_size, can_transplant, straighten
from lightning_prom.transfer.warmstart import fit_codes, warm_start
from lightning_prom.transfer.warmstart.norms import NormStatistics

_NEW_SPREAD = 0.4
_ROOM = 1.75  # with fewer weights than so many times the teacher's, hardening does better
_TEACHERS = "the teacher's weights"


@dataclass
class Start:
    """Both networks as they stand before the first step, and how they are compared.

    Attributes:
        teacher: A frozen copy that is quick to run.
        student: The PROM network that becomes the result.
        origin: A phrase that says where the student's weights come from.
        hardens: Whether they are still float, and compute what the teacher does or nearly so.
        front: The first blocks of such a student, which harden before the rest.
        fixed: The names of its first parts, if they are ternary before the run and stay so.
        donor: The float teacher, if its late blocks are yet to be moved into the student.
        plan: The order in which to solve for its codes, if it is wide enough for that.
        idle: The names of its added blocks, which pass their input on and learn nothing.
        is_blockwise: Whether any other student is compared after each block.
        teacher_sizes: The norm of each of the teacher's parameters, which tells it from others.
            Unlike a hash, it holds on a machine that rounds differently.
    """

    teacher: nn.Module
    student: nn.Module
    matches: list[matching.Match]
    origin: str
    hardens: bool = False
    front: Front | None = None
    fixed: list[str] = field(default_factory=list)
    donor: nn.Module | None = None
    plan: list[solving.Step] = field(default_factory=list)
    idle: list[str] = field(default_factory=list)
    is_blockwise: bool = False
    head: Head | None = None
    classes: int = 0
    teacher_sizes: Tensor = field(default_factory=lambda: torch.empty(0))

    @property
    def takes_channels_last(self) -> bool:
        return _takes_channels_last(self.student)


@torch.no_grad()
def start(
    teacher: nn.Module,
    wanted: nn.Module | str | None,
    batches: Sequence[Tensor],
    is_version_1: bool = False,
) -> Start:
    """Neither network is changed. A resumed run of version 1 must start as it did then."""
    source = with_float_weights(teacher)
    frozen = copy.deepcopy(source)
    classes = _outputs("teacher", frozen, batches[0])
    layers = [name for name, part in frozen.named_modules() if isinstance(part, nn.Conv2d)]
    folding.freeze(frozen, layers, batches[0])

    is_its_name = isinstance(wanted, str) and identify(teacher, wanted) == wanted
    if wanted is None or wanted is teacher or is_its_name:
        wanted = source
    student, is_copy = _own_student(wanted, classes, batches[0]), wanted is source
    if are_related(source, student) and (is_copy or not is_trained(student)):
        begun = _as_an_heir(source, frozen, student, batches, is_version_1)
    elif is_copy:
        matches = matching.stride_matches(student, frozen, batches, is_copy=True)
        begun = Start(frozen, student, matches, _TEACHERS)
    elif not is_version_1 and _can_host(source, student):
        begun = _as_a_host(source, frozen, student, batches)
    else:
        begun = _as_a_stranger(source, frozen, student, batches)

    if begun.origin == _TEACHERS:
        _convert(student, keeps_relu6=has_relu6(source) and not is_version_1)
        begun.hardens = folding.can_fold(student)
        if not begun.hardens:
            fit_codes(student, batches, progress=False)

    begun.classes = classes
    begun.teacher_sizes = torch.stack([p.double().norm().cpu() for p in teacher.parameters()])
    maps = matching.maps_of(frozen, [match.teacher for match in begun.matches], batches[:2])
    for match in begun.matches:
        match.variance = matching.variance_of(maps[match.teacher])
    if begun.matches:
        labels = describe(student).labels
        is_taught = labels is not None and labels == facts_of(teacher).labels
        begun.head = lend_head(frozen, student, begun.matches[-1], batches, is_taught)
    if _takes_channels_last(teacher):
        frozen.to(memory_format=torch.channels_last)
    frozen.requires_grad_(False)
    return begun


def _takes_channels_last(network: nn.Module) -> bool:
    """That is quicker, but an unknown network might call view() on its maps."""
    return bool(outline(network) or identify(network))


def _own_student(wanted: nn.Module | str, classes: int, images: Tensor) -> nn.Module:
    if isinstance(wanted, str):
        student = build(wanted, classes)
    else:
        student = copy.deepcopy(wholly_uncompiled(wanted)).float().cpu().requires_grad_()
    outputs = _outputs("student", student.eval(), images)
    if outputs != classes and outputs != head_size(student):
        raise PROMError(
            f"The teacher has {classes} outputs and the student {outputs}, which do not come from "
            f"its last layer. Build the student with {classes} outputs."
        )
    if outputs != classes:
        replace_head(student, classes)
    return student


def _as_an_heir(
    source: nn.Module,
    frozen: nn.Module,
    student: nn.Module,
    batches: Sequence[Tensor],
    is_version_1: bool,
) -> Start:
    """The student is a member of the teacher's family, or its copy."""
    known = outline(source)
    assert known is not None
    _note_statistics(source, batches)
    factors = {place: torch.ones(len(c)) for place, c in channels_of(known).items()}
    legacy = copy_weights(source, student)
    # Ternary weights can be neither rescaled nor refitted, and the head needs all its channels.
    is_float = not is_converted(source) and not is_converted(student)
    if is_float and not is_version_1 and _has_room(legacy, known):
        return _with_room(source, frozen, student, batches)
    is_narrowed = legacy.is_alike and legacy.repeats[last_place(known)].keeps_all and is_float
    hardens = legacy.is_whole or (is_narrowed and not is_version_1)
    if hardens and not is_converted(source):
        factors = equalize(known)
        legacy = copy_weights(source, student)
    if hardens and not legacy.is_whole:
        refit(student.eval(), source, legacy, batches)
    # The finest maps cost much to compare. Where weights harden, the front makes them.
    first_stage = len(known.stages) // 3 if hardens else 0
    matches = matching.block_matches(student, source, legacy.repeats, factors, first_stage)
    if hardens:
        front = None if is_converted(source) else Front.of(student, source, matches[0])
        fixed = front.student[:-1] if front else []
        return Start(frozen, student, matches, _TEACHERS, front=front, fixed=fixed)

    set_nearest_codes(student)
    update_bn([batch.clone() for batch in batches], student)
    if not is_converted(student):
        warm_start(student, batches, progress=False)
    _prime_new_branches(student, known)
    update_bn([batch.clone() for batch in batches], student)
    is_as_wide = all(legacy.repeats[place].keeps_all for place in legacy.repeats if len(place) == 1)
    if not is_as_wide:
        matches = matching.stride_matches(student.eval(), source, batches, is_copy=False)
    origin = "what fits of the teacher's weights"
    return Start(frozen, student, matches, origin, is_blockwise=is_as_wide)


def _note_statistics(source: nn.Module, batches: Sequence[Tensor]) -> None:
    """The norms' statistics say which channels matter, so they should be those of these photos."""
    with NormStatistics(source) as statistics:
        for batch in batches:
            source(batch)
    statistics.adopt()


def _has_room(legacy: Legacy, teacher: Outline) -> bool:
    """Whether the heir holds all of the teacher, in many more ternary weights."""
    ours, theirs = (
        sum(conv.weight.numel() for conv, _ in units if is_pointwise(conv))
        for units in (legacy.units, teacher.units)
    )
    keeps_all = all(repeats.keeps_all for repeats in legacy.repeats.values())
    return keeps_all and len(legacy.units) == len(teacher.units) and ours > _ROOM * theirs


def _with_room(
    source: nn.Module, frozen: nn.Module, student: nn.Module, batches: Sequence[Tensor]
) -> Start:
    known, ours = outline(source), outline(student)
    assert known is not None and ours is not None
    widen(known, ours)
    _note_statistics(source, batches)
    equalize(known)
    inherited = copy_weights(source, student).units
    added = {block.module for block in ours.blocks if block.branch[0] not in inherited}
    idle = [name for name, module in student.named_modules() if module in added]
    return Start(frozen, student, [], _TEACHERS, plan=solving.plan(student, idle), idle=idle)


def _prime_new_branches(student: nn.Module, teacher: Outline) -> None:
    """A branch that must learn its counterpart anew gets that one's mean and some of its spread.

    From silence, it would take hundreds of steps only to grow to the right size.
    """
    ours = outline(student)
    assert ours is not None
    for stages in zip(ours.stages, teacher.stages, strict=True):
        for block, counterpart in zip(*stages, strict=False):
            norm, wanted = block.branch[-1].norm, counterpart.branch[-1].norm
            if not norm.weight.any() and norm.weight.shape == wanted.weight.shape:
                norm.weight.copy_(_NEW_SPREAD * wanted.weight.abs())
                norm.bias.copy_(wanted.bias)


def _convert(student: nn.Module, keeps_relu6: bool) -> None:
    """Trained weights can depend on the clipping so much that training never makes up for it."""
    if not is_converted(student):
        for part in convert(student, Scheme(prelu=False if keeps_relu6 else None)).modules():
            if isinstance(part, PReLU):  # even where no norm shows that the network is trained
                part.weight.zero_()


def _can_host(source: nn.Module, student: nn.Module) -> bool:
    donor, host = outline(source), outline(student)
    is_free = not (is_converted(source) or is_converted(student) or is_trained(student))
    return bool(is_free and donor and host and can_transplant(donor, host))


def _as_a_host(
    source: nn.Module, frozen: nn.Module, student: nn.Module, batches: Sequence[Tensor]
) -> Start:
    """It only gets its final form here. `hosting.fill` gives it weights, unless the run resumes."""
    _convert(student, keeps_relu6=False)
    donor, host = outline(source), outline(student.eval())
    assert donor and donor.tail_end and host
    _note_statistics(source, batches)
    equalize(donor)
    straighten(host)
    names = {m: name for network in (student, source) for name, m in network.named_modules()}
    ours, theirs = host.stages[-STAGES], by_map_size(donor)[-STAGES]
    ends = (ours[-1].module, theirs[-1].module), (host.blocks[-1].module, donor.tail_end)
    pairs = [(names[a], names[b]) for a, b in ends]
    matches = matching.learned_matches(student, frozen, pairs, batches[:1])
    origin, fixed = "the teacher's later blocks", parts_before(student, ours[0])
    return Start(frozen, student, matches, origin, hardens=True, fixed=fixed, donor=source)


def _as_a_stranger(
    source: nn.Module, frozen: nn.Module, student: nn.Module, batches: Sequence[Tensor]
) -> Start:
    is_fresh = not is_trained(student)
    if is_fresh:
        silence_residual_branches(student)
        convert(student)
    elif not is_converted(student):
        warm_start(student, batches, progress=False)
    # The adapters must fit the maps of training, where norms go by these photos.
    update_bn([batch.clone() for batch in batches], student)
    origin = "random weights" if is_fresh else "its own weights"
    if are_related(source, student.eval()) and (
        matches := matching.earlier_matches(student, source, batches[0])
    ):
        return Start(frozen, student, matches, origin, is_blockwise=True)
    matches = matching.stride_matches(student, source, batches, is_copy=False)
    return Start(frozen, student, matches, origin)


def _outputs(role: str, network: nn.Module, images: Tensor) -> int:
    try:
        logits = logits_of(network(images[:2].clone()))
    except (RuntimeError, TypeError, AssertionError) as error:
        raise PROMError(
            f"The {role} cannot run on images of shape {list(images.shape[1:])}: {error}. "
            "The teacher and the student must take the same images; image_size sets their size."
        ) from error
    if logits.ndim != 2 or logits.shape[1] < 2:
        raise PROMError(
            f"The {role} returns the shape {list(logits.shape)}. Distillation needs classifiers, "
            "which return [images, classes]."
        )
    if not logits.isfinite().all():
        raise PROMError(f"The {role}'s outputs hold NaN or infinity. Check its weights.")
    return logits.shape[1]
