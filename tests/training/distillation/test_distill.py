import copy
import itertools
import re
from pathlib import Path

import pytest
import timm
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from safetensors.torch import load_file
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from lightning_prom import PROMError, PROMWarning, Scheme, convert, distill, inherit
from lightning_prom.layers import QuantLayer, quantized_layers
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.images import read_image
from lightning_prom.training.distillation import schedule
from lightning_prom.training.distillation.balance import Survey
from lightning_prom.training.distillation.folding import fold, unfold
from lightning_prom.training.distillation.hardening import harden
from lightning_prom.training.distillation.lessons import Replay
from lightning_prom.training.distillation.start import start
from tests.relatives import as_if_trained, error, mobilenet, pictures, regnet, resnet, taught
from tests.support import TinyNet, python, rules, same_state, write_photos

QUIET = {"accelerator": "cpu", "enable_progress_bar": False}


def loader(count=200):
    return DataLoader(pictures(count, size=16), 16)


def miss(student, teacher):
    """The mean distance between their probabilities, on pictures that neither has seen."""
    images = pictures(200, seed=9, size=16)
    with torch.no_grad():
        return float((student(images).softmax(1) - teacher(images).softmax(1)).abs().sum(1).mean())


def described(network):
    facts = Description(
        preprocessing=Preprocessing(16, 20, (0.5,) * 3, (0.25,) * 3, "bicubic"),
        labels=list("abcde"),
        license="mit",
        accuracy=0.9,
        name="owner/teacher",
    )
    attach(network, facts)
    return network


@pytest.mark.parametrize(
    ("teacher", "student"),
    [
        (mobilenet, None),
        (regnet, lambda: regnet((24, 48))),
        (lambda: TinyNet(5), None),
        (regnet, lambda: regnet((8, 24), (2, 2))),
        (regnet, mobilenet),
        (lambda: TinyNet(5), lambda: regnet(classes=9)),
    ],
    ids=["itself", "wider", "of no family", "narrower", "unrelated", "with another head"],
)
def test_a_student_learns_and_its_teacher_is_unchanged(teacher, student):
    teacher, student = taught(teacher()), student and student()
    before = copy.deepcopy((teacher, student))
    early, late = (distill(teacher, loader(), student, steps=n, **QUIET) for n in (1, 120))
    assert miss(late, teacher) < 0.8 * miss(early, teacher)
    assert rules(late) == rules(convert(copy.deepcopy(student or teacher)))
    assert {type(m).__name__ for m in late.modules() if isinstance(m, QuantLayer)} == {
        "QuantConv2d",
        "QuantLinear",
    }
    assert same_state(teacher, before[0])
    assert repr(teacher) == repr(before[0])
    assert all(parameter.requires_grad for parameter in teacher.parameters())
    assert student is None or same_state(student, before[1])


def test_a_resnext_learns_block_by_block_from_a_resnet(capsys):
    teacher, student = as_if_trained(resnet()), resnet(groups=2, width=4)
    compared = []

    class Peek(Callback):
        def on_train_start(self, trainer, module):
            compared.extend((match.student, match.teacher) for match in module.matches)

    result = distill(
        teacher, DataLoader(pictures(64), 4), student, steps=3, callbacks=Peek(), **QUIET
    )
    assert compared == [(f"layer{n}.0",) * 2 for n in (1, 2, 3, 4)]
    assert "what fits of the teacher's weights" in capsys.readouterr().out
    stems = (network.conv1.weight.flatten() for network in (result, teacher))
    assert torch.cosine_similarity(*stems, dim=0) > 0.9
    assert all(block[0].bn3.weight.any() for block in (result.layer1, result.layer4))


def test_a_branch_that_starts_anew_has_the_mean_of_the_teachers():
    teacher = as_if_trained(resnet())
    student = start(teacher, resnet(groups=2), [pictures(32)]).student
    means = (network.layer2[0].bn3.bias for network in (student, teacher))
    assert torch.cosine_similarity(*means, dim=0) > 0.9


def test_a_trained_relative_goes_on_block_by_block_only_if_it_has_the_teachers_maps():
    teacher = as_if_trained(resnet())
    student = convert(inherit(teacher, resnet(width=8)))
    for network, expected in ((teacher, (True, 4)), (as_if_trained(resnet()), (False, 3))):
        begun = start(network, student, [pictures(32)])
        assert (begun.is_blockwise, len(begun.matches)) == expected


def test_the_learning_rate_factor_scales_the_first_step():
    teacher, student = taught(regnet()), convert(as_if_trained(mobilenet()))
    before = student.features[0][0].weight.detach()
    small, full = (
        distill(teacher, loader(), student, steps=1, lr_factor=factor, **QUIET).features[0][0]
        for factor in (0.25, 1)
    )
    moved = [(conv.weight.detach() - before).abs().median() for conv in (small, full)]
    assert float(moved[0] / moved[1]) == pytest.approx(0.25, rel=0.05)


def test_a_ternary_teacher_is_copied_and_a_trained_student_goes_on(capsys):
    teacher = described(taught(regnet()))
    first = distill(teacher, loader(), steps=60, **QUIET)
    assert miss(distill(first, loader(), regnet((24, 48)), steps=1, **QUIET), first) < 0.2
    again = distill(teacher, loader(), first, steps=1, **QUIET)
    assert "its own weights" in capsys.readouterr().out
    assert miss(again, first) < 0.5 * miss(convert(regnet()).eval(), first)


@pytest.mark.parametrize("make", [mobilenet, regnet, lambda: TinyNet(5)])
def test_the_folded_form_unfolds_to_the_same_function(make):
    student = convert(as_if_trained(make()))
    for part in student.modules():
        if isinstance(part, nn.PReLU):
            part.weight.data.fill_(0.5)
    folded, norms = fold(student, [pictures(32)])
    assert not any(isinstance(part, nn.BatchNorm2d) for part in folded.modules())
    for parameter in folded.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    for _, layer in quantized_layers(folded):
        if layer.rule.is_ternary:
            harden(layer.weight, progress=1)
    unfold(folded, norms, student)
    assert error(student, folded) < 0.2  # only the student rounds to int8


@given(st.integers(0, 99), st.floats(0.1, 3))
def test_hardening_alone_leads_gradually_to_plain_rounding(seed, size):
    weight = size * torch.randn(500, generator=torch.Generator().manual_seed(seed))
    codes = weight.round().clamp(-1, 1)
    for progress in torch.linspace(0, 1, 101).tolist():
        harden(weight, progress)
        if progress > 0.3:
            assert (weight - codes).abs().mean() < 0.3 * (1 - progress) + 0.05
    assert torch.equal(weight, codes)


def test_a_students_own_scheme_is_kept():
    teacher, scheme = as_if_trained(regnet()), Scheme(per_channel=False, exclude=["fc"])
    student = convert(regnet(), scheme)
    assert rules(distill(teacher, loader(), student, steps=2, **QUIET)) == rules(student)


def test_folders_in_any_layout_give_a_student_with_the_teachers_facts(capsys):
    write_photos(Path("one/deep/down"), 10)
    write_photos(Path("two"), 10, seed=1)
    Path("two/broken.jpg").write_bytes(b"no picture")
    teacher = described(as_if_trained(regnet()))
    with pytest.warns(PROMWarning, match="broken.jpg"):
        student = distill(teacher, ["one", Path("two")], steps=8, **QUIET)
    info = student.info
    assert (info.labels, info.license, info.accuracy) == (list("abcde"), "mit", None)
    assert (info.data, info.input_size) == ("one, two", (3, 16, 16))
    assert not student.training
    assert len(re.findall(r"agrees with the teacher on .* of 12 ", capsys.readouterr().out)) == 4


def test_runs_add_to_one_survey_which_follows_its_photos():
    teacher, options = described(as_if_trained(regnet())), {"survey": "seen", "steps": 1, **QUIET}
    write_photos(Path("photos"), 20)
    counts = []
    for folder in ("photos", "moved"):
        Path("photos").rename(folder)
        assert distill(teacher, folder, **options).info.teacher == "owner/teacher"
        counts.append(int(load_file("seen")["shares"].any(1).sum()))
    assert counts == [16, 32]
    with pytest.raises(PROMError, match="survey of other photos"):
        distill(teacher, write_photos(Path("other"), 21), **options)
    Path("seen").write_text("my notes")
    with pytest.raises(PROMError, match="not a survey"):
        distill(teacher, "moved", **options)
    assert Path("seen").read_text() == "my notes"
    assert not hasattr(DataLoader.__init__, "__wrapped__")  # by Lightning, which broke predict


def test_a_student_learns_from_reused_and_shrunken_crops():
    teacher, shapes = taught(regnet()), []

    class Peek(Callback):
        def on_train_start(self, trainer, module):
            module.network.register_forward_pre_hook(
                lambda part, inputs: shapes.append(inputs[0].shape) if part.training else None
            )

    options = {"reuse": 4, "smallest_size": 12, "callbacks": Peek(), **QUIET}
    images = DataLoader(pictures(200, size=16), 4)
    early, late = (distill(teacher, images, mobilenet(), steps=n, **options) for n in (1, 120))
    assert miss(late, teacher) < 0.8 * miss(early, teacher)
    assert (shapes[10], shapes[-1]) == ((16, 3, 12, 12), (16, 3, 16, 16))
    assert all(layer.rounds_input for _, layer in quantized_layers(early))


def test_replayed_crops_keep_their_own_targets_and_old_ones_go():
    replay, drawn = Replay(3, most_bytes=20 * 4), []
    for crops in torch.arange(100.0).view(-1, 2, 1):
        mixed, targets = replay.mixed_with([crops, -crops])
        assert torch.equal(mixed, -targets)
        assert mixed.min() >= crops.min() - 20
        drawn += mixed.flatten().tolist()
    assert len(drawn) == 2 + 4 + 48 * 6
    assert set(drawn) == set(range(100))


def test_the_first_blocks_harden_early_and_do_better_than_rounding():
    teacher, batches = taught(mobilenet()), pictures(64, size=16).split(16)
    errors = []
    for steps in (1, 100):
        begun = start(teacher, None, batches)
        front = begun.front
        front.teach(begun.trainee, begun.teacher, batches, schedule.Schedule(steps=steps))
        front.fix(begun.trainee)
        codes = [
            layer.weight for _, layer in quantized_layers(begun.trainee) if layer.rule.is_ternary
        ]
        assert [not w.requires_grad for w in codes] == [torch.equal(w, w.round()) for w in codes]
        assert not codes[0].requires_grad
        errors.append(miss(begun.trainee, teacher))
    assert errors[1] < 0.8 * errors[0]


def test_a_timm_teacher_lends_its_labels_and_preprocessing():
    teacher = timm.create_model("test_resnet.r160_in1k")
    teacher.pretrained_cfg |= {"input_size": (3, 32, 32), "crop_pct": 0.8, "license": "mit"}
    student = distill(as_if_trained(teacher), write_photos(Path("photos"), 14), steps=1, **QUIET)
    assert (student.info.labels[1], student.info.license) == ("goldfish", "mit")
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(teacher))
    picture = read_image("photos/red/0.png")
    assert torch.allclose(student.info.transform()(picture), transform(picture), atol=1e-5)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(pictures(100, size=16))


class Seen(Callback):
    def __init__(self):
        self.images = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.images += batch.sum((1, 2, 3)).tolist()


@pytest.mark.parametrize("images", [loader(100), DataLoader(Stream(), 10)], ids=["list", "stream"])
def test_a_fifth_of_the_images_is_never_trained_on(images):
    distill(as_if_trained(TinyNet()), images, steps=30, callbacks=(seen := Seen()), **QUIET)
    assert len({round(total, 2) for total in seen.images}) == 80


def test_rare_classes_are_drawn_as_often_as_common_ones():
    classes = torch.tensor([0] * 600 + [1] * 300 + [2] * 100)
    batches = [(classes[indices], indices) for indices in torch.arange(1000).split(100)]
    survey = Survey.empty(1001, 3)
    survey.look(batches, lambda c: 20.0 * torch.eye(3)[c], lambda: False)
    weights = survey.weights()
    shares = classes.bincount(weights[:1000]) / weights.sum()
    assert shares.min() > 0.28
    assert weights[1000] == 0


def test_minutes_bound_the_whole_run_by_the_clock(monkeypatch):
    class Clock(Callback):
        now = 0.0

        def __init__(self):
            self.rates = []

        def on_before_optimizer_step(self, trainer, module, optimizer):
            self.now += 3
            self.rates.append(optimizer.param_groups[-1]["lr"])

    clock = Clock()
    monkeypatch.setattr(schedule.time, "monotonic", lambda: clock.now)
    distill(as_if_trained(TinyNet()), loader(), minutes=2, callbacks=[clock], **QUIET)
    assert clock.now == 120
    assert clock.rates[-1] < 0.05 * max(clock.rates)


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_a_loss_that_turns_nan_leaves_the_last_checkpoint_whole():
    class Poison(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if index == 3:
                batch[0] = torch.nan

    teacher = as_if_trained(TinyNet())
    saver = ModelCheckpoint("run", "last", every_n_train_steps=1, enable_version_counter=False)
    with pytest.raises(PROMError, match="NaN at step 3"):
        distill(teacher, loader(), steps=6, callbacks=[Poison(), saver], **QUIET)
    again = {"steps": 6, "ckpt_path": "run/last.ckpt", "callbacks": saver, **QUIET}
    student = distill(teacher, loader(), **again)
    assert all(tensor.isfinite().all() for tensor in student.state_dict().values())
    with pytest.raises(PROMError, match="not from distilling this teacher"):
        distill(as_if_trained(regnet()), loader(), **again)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"images": "."}, "no photos in"),
        ({"images": "missing"}, "no folder missing"),
        ({"images": loader(39)}, "only 39 photos"),
        ({"images": [torch.zeros(1)]}, "a folder, a list of folders or a DataLoader"),
        ({"minutes": 1}, "minutes or steps"),
        ({"steps": 0}, "steps must be"),
        ({"max_epochs": 3}, "minutes or steps, not max_epochs"),
        ({"reuse": 0}, "reuse must be"),
        ({"lr_factor": 0}, "lr_factor must be"),
        ({"survey": "file"}, "DataLoader is not surveyed"),
        ({"image_size": 64}, "DataLoader sets"),
        ({"student": "prom-mobilenetv2-1.6"}, "Did you mean"),
        ({"student": nn.Conv2d(1, 3, 1)}, "student cannot run on images"),
        ({"teacher": nn.Conv2d(3, 3, 1)}, "needs classifiers"),
    ],
)
def test_bad_input(arguments, message):
    usual = {"teacher": as_if_trained(TinyNet()), "images": loader(), "steps": 1}
    with pytest.raises(PROMError, match=message):
        distill(**usual | arguments | QUIET)


def test_reports_pass_through_the_tqdm_progress_bar(capsys):
    distill(as_if_trained(TinyNet()), loader(), steps=1, callbacks=TQDMProgressBar())
    assert "agrees with the teacher" in capsys.readouterr().out


def test_mixed_precision():
    teacher = taught(TinyNet(5))
    options = {"precision": "bf16-mixed", "gradient_clip_val": 1.0, **QUIET}
    assert miss(distill(teacher, loader(), steps=120, **options), teacher) < 0.15


def test_two_processes_see_different_photos_and_end_with_one_student():
    write_photos(Path("photos"), 16)
    python("""
import os, torch
from lightning_prom import distill
from lightning_prom.training.distillation.hardening import harden
from tests.relatives import as_if_trained, regnet
from tests.training.distillation.test_distill import QUIET, Seen, described

torch.manual_seed(0)
teacher, seen = described(as_if_trained(regnet())), Seen()
student = distill(teacher, "photos", steps=6, devices=2, strategy="ddp", callbacks=[seen], **QUIET)
torch.save((student.state_dict(), seen.images), f"{os.environ.get('LOCAL_RANK', 0)}.pt")
torch.distributed.barrier()
""")
    (one, images), (other, other_images) = torch.load("0.pt"), torch.load("1.pt")
    assert all(torch.equal(one[key], other[key]) for key in one)
    assert len(set(itertools.chain(images, other_images))) > 1.5 * len(images)
