"""Choose what a student starts from, by how it is related to its teacher."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from lightning_prom.conversion import Scheme, convert
from lightning_prom.conversion.inspection import is_trained, wholly_uncompiled
from lightning_prom.errors import PROMError
from lightning_prom.layers import PReLU, is_converted, set_rounding
from lightning_prom.models.architectures import (
    build,
    head_size,
    identify,
    replace_head,
    silence_residual_branches,
)
from lightning_prom.models.pretrained import metadata_of
from lightning_prom.ptq.channels import equalize
from lightning_prom.ptq.families import has_relu6, outline, parts_before
from lightning_prom.ptq.inheritance import (
    are_related,
    with_float_weights,
)
from lightning_prom.ptq.transplant import STAGES, by_map_size, can_transplant, straighten
from lightning_prom.ptq.warmstart import fit_codes, warm_start
from lightning_prom.training.batches import logits_of
from lightning_prom.training.distillation import folding, matching
from lightning_prom.training.distillation.course import OWN, TEACHERS, Start
from lightning_prom.training.distillation.front import first_blocks
from lightning_prom.training.distillation.head import is_taught, lend_head
from lightning_prom.training.distillation.heirs import as_an_heir, note_statistics
from lightning_prom.training.distillation.returning import as_returning, can_return


@torch.no_grad()
def start(
    teacher: nn.Module,
    wanted: nn.Module | str | None,
    batches: Sequence[Tensor],
    is_version_1: bool = False,
    frees_solved: bool = False,
) -> Start:
    """Neither network is changed. A resumed run of version 1 must start as it did then.

    With `frees_solved`, codes that are solved for go on to learn, as a returning student's do.
    """
    source = with_float_weights(teacher)
    frozen = copy.deepcopy(source)
    classes = _outputs("teacher", frozen, batches[0])
    layers = [name for name, part in frozen.named_modules() if isinstance(part, nn.Conv2d)]
    folding.freeze(frozen, layers, batches[0])

    is_its_name = isinstance(wanted, str) and identify(teacher, wanted) == wanted
    if wanted is None or wanted is teacher or is_its_name:
        wanted = source
    student, is_copy = _own_student(wanted, classes, batches[0]), wanted is source
    if not is_version_1:  # rounding a ternary teacher's weights a second time would shrink them
        set_rounding(source.modules(), weight=False)
    keeps_head = is_taught(student, frozen, metadata_of(teacher).labels, batches[0])
    if are_related(source, student) and (is_copy or not is_trained(student)):
        begun = as_an_heir(source, frozen, student, batches, is_version_1)
    elif is_copy:
        matches = matching.stride_matches(student, frozen, batches, is_copy=True)
        begun = Start(frozen, student, matches, TEACHERS)
    elif not is_version_1 and _can_host(source, student):
        begun = _as_a_host(source, frozen, student, batches)
    elif not is_version_1 and can_return(student):
        begun = as_returning(source, frozen, student, batches, keeps_head)
    else:
        begun = _as_a_stranger(source, frozen, student, batches)

    if begun.origin == TEACHERS:
        _convert(student, keeps_relu6=has_relu6(source) and not is_version_1)
        begun.hardens = folding.can_fold(student)
        if not begun.hardens:
            fit_codes(student, batches, progress=False)
    if begun.plan and frees_solved:
        set_rounding(student.modules(), weight=False, input=False)  # it has no codes yet
        unwidened, keeps_head = with_float_weights(teacher), True
        begun.matches = matching.stride_matches(student, unwidened, batches, is_copy=False)
        begun.fixed = first_blocks(student)

    begun.classes = classes
    begun.teacher_sizes = torch.stack([p.double().norm().cpu() for p in teacher.parameters()])
    maps = matching.maps_of(frozen, [match.teacher for match in begun.matches], batches[:2])
    for match in begun.matches:
        match.variance = matching.variance_of(maps[match.teacher])
    if begun.matches:
        begun.head = lend_head(frozen, student, begun.matches[-1], batches, keeps_head)
    begun.takes_channels_last = _takes_channels_last(student)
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
    note_statistics(source, batches)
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
    origin = "random weights" if is_fresh else OWN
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
