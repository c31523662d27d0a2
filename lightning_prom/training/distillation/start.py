"""What an initializer is given, and the two kinds of start that it can return."""

import copy
import glob
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from lightning_prom.conversion import Scheme, convert, scheme_of
from lightning_prom.conversion.inspection import float_layers, is_trained, wholly_uncompiled
from lightning_prom.errors import PROMError
from lightning_prom.layer_state import RULE_KEY
from lightning_prom.layers import LAYERS, PReLU, is_converted, set_rounding
from lightning_prom.models.architectures import build, head_size, identify, replace_head
from lightning_prom.models.pretrained import metadata_of
from lightning_prom.ptq import folding
from lightning_prom.ptq.families import has_relu6, outline
from lightning_prom.ptq.inheritance import are_related, with_float_weights
from lightning_prom.training.batches import logits_of
from lightning_prom.training.distillation.head import Head, is_taught, lend_head
from lightning_prom.training.distillation.matching import Match, maps_of, variance_of
from lightning_prom.training.distillation.schedule import Schedule

_POLISH = 0.25


class Setup:
    """Copies of both networks, on the CPU, which an initializer may change.

    Attributes:
        batches: A few crops of the size that the student learns from.
        crops: Full-size ones without end. A resumed run has none, and skips all that needs them.
            Such work may therefore change only what a checkpoint holds.
        frozen: The teacher in a form that is quick to run. This one stays as it is.
        inherits: Whether the student takes the teacher's weights, as its copy or a fresh relative.
        keeps_head: Whether the student's last layer knows the teacher's classes.
        anneals_solved: Whether codes that are solved for go on to learn. That takes many crops.
        scheme: For a student that is still float. It has the terms that were asked for.
        float_weights: A converted network that a warm start could make the student, if any.
        ternary_weights: The student as it was given, if it has trained as a ternary network.
    """

    @torch.no_grad()
    def __init__(
        self,
        teacher: nn.Module,
        student: nn.Module | str | None,
        batches: Sequence[Tensor],
        crops: Iterator[Tensor] | None,
        schedule: Schedule,
        anneals_solved: bool = False,
        terms: int | dict[str, int] | None = None,
        stored_keys: Collection[str] = (),
    ) -> None:
        self.batches, self.crops, self.schedule = batches, crops, schedule
        self.teacher, self.anneals_solved = with_float_weights(teacher), anneals_solved
        self.frozen = copy.deepcopy(self.teacher)
        self.classes = _outputs("teacher", self.frozen, batches[0])
        convs = [part for part in self.frozen.modules() if isinstance(part, nn.Conv2d)]
        folding.freeze(self.frozen, convs, batches[0])
        self.frozen.requires_grad_(False)
        if _takes_channels_last(teacher):
            self.frozen.to(memory_format=torch.channels_last)

        is_its_name = isinstance(student, str) and identify(teacher, student) == student
        if student is None or student is teacher or is_its_name:
            student = self.teacher
        self.is_copy = student is self.teacher
        self.student = _own_student(student, self.classes, batches[0])
        in_float = _stored_in_float(self.student, {*stored_keys})
        self.scheme = Scheme(terms=1 if terms is None else terms, exclude=in_float)
        is_heir = are_related(self.teacher, self.student) and not is_trained(self.student)
        self.inherits = self.is_copy or is_heir
        if terms is not None:
            self._refuse_other_terms()
        # Rounding a ternary teacher's weights a second time would shrink them.
        set_rounding(self.teacher.modules(), weight=False)
        labels = metadata_of(teacher).labels
        self.keeps_head = is_taught(self.student, self.frozen, labels, batches[0])
        self.float_weights: nn.Module | None = None
        self.ternary_weights: nn.Module | None = None
        if not self.is_copy and is_trained(self.student):
            given = copy.deepcopy(self.student)
            if is_converted(given) and not float_layers(given):
                self.ternary_weights = given
            else:
                self.float_weights = given if is_converted(given) else convert(given, self.scheme)

    def _refuse_other_terms(self) -> None:
        """A student keeps the terms that it has, or that it inherits from a PROM teacher."""
        own = scheme_of(self.student) or (scheme_of(self.teacher) if self.inherits else None)
        if own and own.terms != self.scheme.terms:
            raise PROMError(
                "The student starts from weights that are ternary already, with other terms. "
                "Leave terms out to keep theirs, or start from a float network."
            )

    def keep_inherited_weights(self) -> None:
        """For a student that has just taken its teacher's."""
        if not is_converted(self.teacher):
            self.float_weights = copy.deepcopy(self.student)
            convert_trained(self.float_weights, self.scheme, keeps_relu6=has_relu6(self.teacher))

    def convert_inherited(self) -> None:
        convert_trained(self.student, self.scheme, keeps_relu6=has_relu6(self.teacher))
        self.keep_inherited_weights()


@dataclass
class Start:
    """A student before the first step.

    Attributes:
        student: The PROM network that becomes the result.
        folded: The form of it that is annealed. Without one, the student itself is trained.
        is_blockwise: Whether it is compared with the teacher after each block.
        polish: The share of the run that is a polish.
    """

    student: nn.Module
    matches: list[Match]
    head: Head | None
    folded: folding.Folded | None = None
    is_blockwise: bool = False
    polish: float = _POLISH

    @property
    def network(self) -> nn.Module:
        """The one that trains."""
        return self.folded.network if self.folded else self.student


def plain_start(setup: Setup, matches: list[Match], is_blockwise: bool = False) -> Start:
    """For a student that trains as PROM networks always do."""
    start = Start(setup.student, matches, _head(setup, matches), is_blockwise=is_blockwise)
    if _takes_channels_last(setup.student):
        setup.student.to(memory_format=torch.channels_last)
    return start


def folded_start(
    setup: Setup,
    matches: list[Match],
    finer: float = 1,
    idle: Iterable[str] = (),
    has_codes: bool = False,
) -> Start:
    """For one that is annealed. Its weights are float ones, unless it `has_codes`."""
    head = _head(setup, matches)
    weights = with_float_weights(setup.student) if has_codes else setup.student
    has_codes |= is_converted(setup.frozen) and setup.inherits
    folded = folding.fold(weights, setup.batches, finer, idle, has_codes)
    if _takes_channels_last(setup.student):
        folded.network.to(memory_format=torch.channels_last)
    return Start(setup.student, matches, head, folded)


def convert_trained(student: nn.Module, scheme: Scheme, keeps_relu6: bool) -> None:
    """Trained weights can depend on the clipping so much that training never makes up for it."""
    if not is_converted(student):
        convert(student, replace(scheme, prelu=False) if keeps_relu6 else scheme)
        for part in student.modules():
            if isinstance(part, PReLU):  # even where no norm shows that the network is trained
                part.weight.zero_()


def _stored_in_float(student: nn.Module, keys: Collection[str]) -> list[str]:
    """A run goes on as it began, even if its release could not convert some of the layers."""
    return [
        glob.escape(name)
        for name, layer in student.named_modules()
        if isinstance(layer, LAYERS) and f"network.{name}.weight" in keys
        if f"network.{name}.{RULE_KEY}" not in keys
    ]


def _head(setup: Setup, matches: list[Match]) -> Head | None:
    """The matches are completed on the way, with the variances of the teacher's maps."""
    if not matches:
        return None
    maps = maps_of(setup.frozen, [match.teacher for match in matches], setup.batches[:2])
    for match in matches:
        match.variance = variance_of(maps[match.teacher])
    return lend_head(setup.frozen, setup.student, matches[-1], setup.batches, setup.keeps_head)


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
