"""For a student whose weights know much already: they harden little by little."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_prom.layers import is_converted
from lightning_prom.ptq.inheritance import with_float_weights
from lightning_prom.training.distillation import codes, folding, front, hosting, solving
from lightning_prom.training.distillation.course import Course, Start
from lightning_prom.training.distillation.module import Distiller

_FINER = 1.1  # fewer zeros than plain rounding gives leave training more to work with
_CODES_RATE, _OTHERS_RATE = 0.012, 0.003  # in each folded parameter's own unit
_ADAPTER_RATE = 3e-4
_PREPARING_BATCH = 16


class Hardening(Distiller):
    """Trains the student's folded form, whose weights are not rounded but drawn to their codes.

    If its start has a plan, the codes are solved for first. The course may then be only a polish.
    """

    def __init__(self, start: Start, course: Course, batches: Sequence[Tensor]) -> None:
        crops = course.photos.crops(course.crops.full_size, _PREPARING_BATCH)
        images = (x.to("cpu", torch.float32, memory_format=torch.channels_last) for x, _ in crops)
        if start.donor and not course.is_resumed:
            hosting.fill(start, images, course.schedule)
        finer = 1 if is_converted(start.teacher) or start.donor or start.was_ternary else _FINER
        student = with_float_weights(start.student) if start.was_ternary else start.student
        network, self._norms = folding.fold(student, batches, finer, start.idle)
        if start.takes_channels_last:
            network.to(memory_format=torch.channels_last)
        if start.plan and not course.is_resumed:
            solving.solve(network, start.plan, images, course.schedule)
        if start.front and not course.is_resumed:
            start.front.fit(network, start.teacher, batches, course.schedule)
        front.fix(network, start.fixed)
        super().__init__(network, start, course)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Higher in small layers, whose gradients are less noisy
        rates = {w: min(_CODES_RATE * (150_000 / w.numel()) ** 0.25, 0.1) for w in self._ternary}
        fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        optimizer = codes.optimizer(self.network, rates, _OTHERS_RATE, fused)
        if adapters := list(self.matches.parameters()):
            optimizer.add_param_group({"params": adapters, "peak": _ADAPTER_RATE, "end": 1})
        return optimizer

    def on_train_start(self) -> None:
        super().on_train_start()
        for part in self.network.modules():  # norms that could not be folded must stay fixed
            part.training = isinstance(part, folding.FoldedLayer)

    def _advance(self, progress: float) -> None:
        was_polishing = self._is_polishing
        super()._advance(progress)
        for weight in () if was_polishing else self._ternary:
            codes.harden(weight, self._learned)

    def _fill_in(self, student: nn.Module) -> None:
        folding.unfold(self.network, self._norms, student)
