from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback

from lightning_prom import convert, distill
from lightning_prom.layers import quantized_layers
from lightning_prom.ptq.channels import scale_features
from lightning_prom.ptq.families import outline
from lightning_prom.runtime.images import read_image
from lightning_prom.training.distillation import finish, start
from tests.relatives import as_if_trained, mobilenet, regnet
from tests.support import write_photos
from tests.training.distillation.support import PREPROCESSING, QUIET, described, loader


@pytest.mark.parametrize("is_trained", [False, True], ids=["folded", "rounded in every step"])
def test_the_last_quarter_has_full_size_crops_and_fixed_codes_and_statistics(is_trained):
    sides, states = [], []

    class Peek(Callback):
        def on_train_batch_end(self, trainer, module, loss, batch, index):
            sides.append(batch[0].shape[-1])
            states.append({k: v.clone() for k, v in module.network.state_dict().items()})

    teacher = described(as_if_trained(regnet()))
    student = convert(as_if_trained(regnet())) if is_trained else None
    options = {"steps": 12, "image_size": 8, "callbacks": Peek(), **QUIET}
    result = distill(teacher, write_photos(Path("photos"), 14), student, **options)
    assert (sides[:9], sides[-2:]) == ([8] * 9, [16] * 2)
    changed = {key for key in states[9] if not torch.equal(states[9][key], states[-1][key])}
    ternary = {f"{n}.weight" for n, layer in quantized_layers(result) if layer.rule.is_ternary}
    assert "fc.weight" in changed
    assert not changed & ternary
    assert not any("running" in key for key in changed)
    assert all(parameter.requires_grad for parameter in result.parameters())


def test_folders_named_after_the_teachers_classes_are_labels(monkeypatch):
    monkeypatch.setattr(start, "Start", partial(start.Start, polish=0.9))
    teacher = described(as_if_trained(regnet()))
    with torch.no_grad():  # so that it has no opinion
        teacher.fc.weight *= 0.1
        teacher.fc.bias *= 0.1
    shares = []
    for name in ("e", "no class"):
        photos = write_photos(Path(f"with {name}"), 45, [name])
        student = distill(described(teacher), photos, steps=24, lr_factor=15, **QUIET)
        image = PREPROCESSING.transform()(read_image(photos / name / "0.png"))
        shares.append(student(image[None]).softmax(1)[0, 4].item())
    assert shares[0] > shares[1] + 0.05


def test_the_students_norms_have_the_statistics_of_its_own_maps():
    images, ratios = loader(), []
    student = distill(as_if_trained(regnet()), images, steps=8, lr_factor=10, **QUIET)

    def compare(norm, inputs):
        ratios.append((inputs[0].var((0, 2, 3)) + 1e-6) / (norm.running_var + 1e-6))

    for norm in (part for part in student.modules() if isinstance(part, torch.nn.BatchNorm2d)):
        norm.register_forward_pre_hook(compare)
    student(torch.cat(list(images)))
    assert torch.cat(ratios).log().abs().mean() < 0.1


def test_faint_features_are_scaled_up_and_the_outputs_stay(monkeypatch):
    teacher, images, sizes, logits = as_if_trained(mobilenet()), next(iter(loader())), [], []
    faint = convert(as_if_trained(regnet()))
    scale_features(outline(faint), 0.02)
    for _ in range(2):
        torch.manual_seed(0)
        student = distill(teacher, loader(), faint, steps=2, **QUIET).requires_grad_(False)
        student.fc.register_forward_pre_hook(lambda _, x: sizes.append(x[0].square().mean().sqrt()))
        logits.append(student(images))
        monkeypatch.setattr(finish, "scale_features", lambda *_: None)
    assert sizes[0] == pytest.approx(1, abs=0.2)
    assert sizes[1] < 0.2
    assert (logits[0] - logits[1]).norm() < 0.03 * logits[1].norm()
