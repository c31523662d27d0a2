"""What a student can take from its teacher before it learns anything."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from lightning_prom.conversion import Scheme, convert
from lightning_prom.errors import PROMError
from lightning_prom.inspection import forget_float_weights, is_trained, wholly_uncompiled
from lightning_prom.layers import PReLU, is_converted, quantized_layers
from lightning_prom.models.architectures import (
    build,
    find_head,
    head_size,
    identify,
    replace_head,
    silence_residual_branches,
)
from lightning_prom.models.info import describe
from lightning_prom.models.pretrained import facts_of
from lightning_prom.training.batches import logits_of
from lightning_prom.training.distillation import folding, matching
from lightning_prom.training.distillation.front import Front
from lightning_prom.training.distillation.frozen import FrozenBlocks
from lightning_prom.transfer.channels import channels_of, equalize, last_place
from lightning_prom.transfer.families import Outline, has_relu6, outline
from lightning_prom.transfer.inheritance import (
    are_related,
    copy_weights,
    set_nearest_codes,
    with_float_weights,
)
from lightning_prom.transfer.refit import refit
from lightning_prom.transfer.warmstart import fit_codes, warm_start
from lightning_prom.transfer.warmstart.norms import NormStatistics

_FINER = 1.1  # fewer zeros than plain rounding gives leave training more to work with
_NEW_SPREAD = 0.4
_RANDOM = "random weights"


@dataclass
class Start:
    """Everything that a run needs, as it stands before the first step.

    Attributes:
        teacher: A frozen copy that is quick to run.
        student: The PROM network that becomes the result.
        trainee: What is trained: the student itself, or its folded form.
        norms: For a folded trainee, the norm that each layer has taken in.
        head: The teacher's last layer, if it only reads the average of the last matched map.
        front: The first blocks of a folded trainee, which learn before the rest.
        frozen: The first blocks of a trainee that is not folded, if they are not to learn.
        origin: A phrase that says where the student's weights come from.
        teacher_sizes: The norm of each of the teacher's parameters, which tells it from others.
            Unlike a hash, it holds on a machine that rounds differently.
        is_blockwise: Whether a trainee that is not folded is compared after each block.
    """

    teacher: nn.Module
    student: nn.Module
    trainee: nn.Module
    matches: list[matching.Match]
    origin: str
    norms: dict[str, str] = field(default_factory=dict)
    head: nn.Linear | None = None
    front: Front | None = None
    frozen: FrozenBlocks | None = None
    classes: int = 0
    teacher_sizes: Tensor = field(default_factory=lambda: torch.empty(0))
    is_blockwise: bool = False

    @property
    def borrows_head(self) -> bool:
        """Whether the student's logits are its own plus those of `head` on the adapted map."""
        return self.head is not None and isinstance(self.matches[-1], matching.LearnedMatch)

    def freeze(self, stride: int, images: Tensor) -> None:
        if self.trainee is not self.student or self.origin == _RANDOM:
            raise PROMError(
                f"The student starts from {self.origin}, so its first blocks have yet to learn. "
                "Leave out frozen_stride, or give the result of an earlier run as the student."
            )
        self.frozen = FrozenBlocks(self.student, stride, images)
        self.matches = [match for match in self.matches if not self.frozen.holds(match.student)]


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
    # Trained weights can depend on the clipping so much that training never makes up for its loss.
    scheme = Scheme(prelu=False if has_relu6(source) and not is_version_1 else None)
    if are_related(source, student) and (is_copy or not is_trained(student)):
        result = _as_an_heir(source, frozen, student, scheme, batches, refits=not is_version_1)
    elif is_copy:
        matches = matching.stride_matches(student, frozen, batches, is_copy=True)
        result = _as_a_copy(frozen, student, scheme, matches, batches)
    else:
        result = _as_a_stranger(source, frozen, student, batches)

    result.classes = classes
    result.teacher_sizes = torch.stack([p.double().norm().cpu() for p in teacher.parameters()])
    maps = matching.maps_of(frozen, [match.teacher for match in result.matches], batches[:2])
    for match in result.matches:
        match.variance = matching.variance_of(maps[match.teacher])
    if result.matches:
        result.head = _pooling_head(frozen, result.matches[-1].teacher, batches[0])
    if result.borrows_head:
        _lend_head(result, teacher, batches)
    if outline(source) or identify(teacher):  # an unknown network might call view() on its maps
        frozen.to(memory_format=torch.channels_last)
    if outline(result.student) or identify(result.student):
        result.trainee.to(memory_format=torch.channels_last)
    frozen.requires_grad_(False)
    return result


@torch.no_grad()
def finish(begun: Start) -> nn.Module:
    """The student with all that has been learned, as a network of its own."""
    student = copy.deepcopy(begun.student).to(next(begun.trainee.parameters()).device)
    if begun.trainee is not begun.student:
        folding.unfold(begun.trainee, begun.norms, student)
    for _, layer in quantized_layers(student):
        vars(layer).pop("rounds_input", None)
    forget_float_weights(student.requires_grad_())
    if begun.borrows_head:
        _add_borrowed_head(begun, student, +1)
    return student.to(memory_format=torch.contiguous_format).eval()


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
    scheme: Scheme,
    batches: Sequence[Tensor],
    refits: bool,
) -> Start:
    """The student is a member of the teacher's family, or its copy."""
    known = outline(source)
    assert known is not None
    # The norms' statistics say which channels matter, so they should be those of these photos.
    with NormStatistics(source) as statistics:
        for batch in batches:
            source(batch)
    statistics.adopt()
    factors = {place: torch.ones(len(c)) for place, c in channels_of(known).items()}
    legacy = copy_weights(source, student)
    # Ternary weights can be neither rescaled nor refitted, and the head needs all its channels.
    is_float = not is_converted(source) and not is_converted(student)
    is_narrowed = legacy.is_alike and legacy.repeats[last_place(known)].keeps_all and is_float
    hardens = legacy.is_whole or (is_narrowed and refits)
    if hardens and not is_converted(source):
        factors = equalize(known)
        legacy = copy_weights(source, student)
    if hardens and not legacy.is_whole:
        refit(student.eval(), source, legacy, batches)
    # The finest maps cost much to compare. Where weights harden, the front makes them.
    first_stage = len(known.stages) // 3 if hardens else 0
    matches = matching.block_matches(student, source, legacy.repeats, factors, first_stage)
    if hardens:
        result = _as_a_copy(frozen, student, scheme, matches, batches)
        if result.trainee is not student and not is_converted(source):
            result.front = Front.of(student, source, matches[0])
        return result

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
    return Start(frozen, student, student, matches, origin, is_blockwise=is_as_wide)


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


def _as_a_copy(
    frozen: nn.Module,
    student: nn.Module,
    scheme: Scheme,
    matches: list[matching.Match],
    batches: Sequence[Tensor],
) -> Start:
    """The student's float weights compute what the teacher does, or nearly so."""
    if not is_converted(student):
        for part in convert(student, scheme).modules():
            if isinstance(part, PReLU):  # even where no norm shows that the network is trained
                part.weight.zero_()
    origin = "the teacher's weights"
    if folding.can_fold(student):
        trainee, norms = folding.fold(student, batches, 1 if is_converted(frozen) else _FINER)
        return Start(frozen, student, trainee, matches, origin, norms)
    fit_codes(student, batches, progress=False)
    return Start(frozen, student, student, matches, origin)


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
    origin = _RANDOM if is_fresh else "its own weights"
    if are_related(source, student.eval()) and (
        matches := matching.earlier_matches(student, source, batches[0])
    ):
        return Start(frozen, student, student, matches, origin, is_blockwise=True)
    matches = matching.stride_matches(student, source, batches, is_copy=False)
    return Start(frozen, student, student, matches, origin)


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


def _pooling_head(network: nn.Module, name: str, images: Tensor) -> nn.Linear | None:
    """The last layer, if the logits are what it makes of the average of the named map."""
    head = find_head(network)
    with matching.recording(network, [name]) as maps:
        logits = logits_of(network(images[:2].clone()))
    if not isinstance(head, nn.Linear) or head.bias is None:
        return None
    pooled = maps[name].mean((1, 2))
    if pooled.shape[1] != head.in_features:
        return None
    return head if (head(pooled) - logits).norm() <= 1e-3 * logits.norm() else None


def _lend_head(begun: Start, teacher: nn.Module, batches: Sequence[Tensor]) -> None:
    """Leave in the student's head only what the teacher's head on the adapter does not give."""
    adapter = begun.matches[-1]
    assert begun.head is not None and isinstance(adapter, matching.LearnedMatch)
    own = _pooling_head(begun.student, adapter.student, batches[0])
    classes = describe(begun.student).labels
    if own is None:
        begun.head = None
    elif classes is not None and classes == facts_of(teacher).labels:
        [ours] = matching.maps_of(begun.student, [adapter.student], batches).values()
        [theirs] = matching.maps_of(begun.teacher, [adapter.teacher], batches).values()
        adapter.recover(begun.head.weight, own.weight, ours, theirs)
        _add_borrowed_head(begun, begun.student, -1)
    else:
        own.weight.zero_()
        own.bias.zero_()


def _add_borrowed_head(begun: Start, student: nn.Module, sign: int) -> None:
    own, adapter, head = find_head(student), begun.matches[-1], begun.head
    assert own is not None and own.bias is not None and head is not None
    assert isinstance(adapter, matching.LearnedMatch)
    weight, bias = head.weight.to(adapter.weight), head.bias.to(adapter.weight)
    own.weight.add_(weight @ adapter.weight, alpha=sign)
    own.bias.add_(weight @ adapter.bias + bias, alpha=sign)
