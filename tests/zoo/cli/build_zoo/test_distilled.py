import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
from PIL import Image

import zoo
from lightning_prom.conversion import scheme_of
from lightning_prom.files import sha256_of
from lightning_prom.runtime import Model
from tests.relatives import as_if_trained
from tests.support import ROOT, SMALLEST, write_photos
from tests.zoo.cli.build_zoo.support import sources, write_recipe
from zoo.cli.build_zoo.recipe import SHIPPED, read_recipe
from zoo.registry import BUNDLED, IMAGENET_TERMS, VARIANTS, read_sets

TEACHER, WIDER = "prom-mobilenetv2-1.5:tinyimagenet", "prom-mobilenetv2-1.0"
QUICK = ("--only-covered-classes", "--image-size", "32", "--batch-size", "4")
AUTO = ("build-zoo", "--teachers", "auto")


def test_a_file_names_the_gpu_of_its_run_though_another_machine_packs_it(
    prom, trainings, monkeypatch
):
    recipe = write_recipe(variants={SMALLEST: [{"teacher": TEACHER, "steps": 1}]})
    build = (*AUTO, "--recipe", recipe, "--data", write_photos(Path("photos"), 14), *QUICK)
    with monkeypatch.context() as lent:
        lent.setattr("zoo.cli.recording.gpu_name", lambda _: "Model 7")
        assert prom(*build)[0] == 0
    (file := Path("runs/zoo", SMALLEST, "model.safetensors")).unlink()
    assert prom(*build)[0] == 0
    assert zoo.load(file).info.training.endswith("--only-covered-classes on a GPU (Model 7).")
    assert len(trainings) == 1


def test_a_recipe_makes_the_bundled_sets(prom, trainings):
    # The teacher is right about six of the nine test photos.
    teacher = zoo.load(TEACHER)
    paths = sorted(write_photos(Path("same"), 3, seed=1).rglob("*.png"))
    with torch.no_grad():
        logits = teacher(torch.stack([teacher.info.transform()(Image.open(p)) for p in paths]))
    labels = [*logits[:6].argmax(1).tolist(), *logits[6:].argmin(1).tolist()]
    sections = {"license": "research-only", **sources(labels)}
    runs = {
        WIDER: [{"teacher": TEACHER, "weights": TEACHER, "steps": 1}],
        SMALLEST: [{"teacher": TEACHER, "weights": WIDER, "steps": 1}],
    }
    registry = Path("weights")
    registry.mkdir()
    replace(VARIANTS[SMALLEST].weights[0], flowers_accuracy=0.9).save(SMALLEST, registry)

    def build(*options):
        recipe = write_recipe(**sections, variants=runs)
        return prom(*AUTO, "--recipe", recipe, "--only", SMALLEST, *QUICK, *options)

    assert build("--into", registry)[0] == 0
    [first] = read_sets(SMALLEST, registry)
    assert (first.flowers_accuracy, first.cpu_hours, len(trainings)) == (None, 1, 2)

    # One more run goes on from the last.
    runs[SMALLEST].append({"steps": 2, "lr_factor": 0.5})
    assert build("--into", registry)[0] == 0
    start = trainings[2][trainings[2].index("--weights") + 1]
    assert Path(start).samefile(f"runs/zoo/{SMALLEST}/run-1/model.safetensors")
    [record], file = read_sets(SMALLEST, registry), registry / f"{SMALLEST}.distilled.safetensors"
    model, info = Model(file), zoo.load(file).info
    hits = model(np.stack([model.preprocessing.array(path) for path in paths])).argmax(1) == labels
    assert first.sha256 != record.sha256 == sha256_of(file)
    assert record.accuracy == info.accuracy == round(hits.mean(), 4)
    assert (record.teacher, record.teacher_accuracy, record.cpu_hours) == (TEACHER, 0.6667, 2)
    assert record.data == info.data == "42 snaps, and before them Tiny-ImageNet"
    assert info.license == f"{IMAGENET_TERMS} AND research-only"
    assert info.public_names == (info.data, info.measured_on) == (info.data, "nine others")
    assert (info.base, info.datasets) == (f"{WIDER}:distilled", ("a/b",))
    assert f"--weights {WIDER}, then prom distill" in record.training
    assert "--lr-factor 0.5" in record.training

    # The same again changes nothing, and keeps what has been measured since.
    replace(record, flowers_accuracy=0.8).save(SMALLEST, registry)
    assert build("--into", registry)[0] == 0
    assert read_sets(SMALLEST, registry) == (replace(record, flowers_accuracy=0.8),)

    assert "license was research-only and is now mit" in build("--license", "mit")[2]
    assert "and is now mit" in build("--license", "mit", "--dry-run")[2]
    assert "other photos (missing: blue/10.png" in build("--data", "same")[2]
    del runs[SMALLEST][1]["lr_factor"]
    assert "run-2 was made with other settings: lr_factor was 0.5 and is now not set" in build()[2]
    runs[WIDER][0]["steps"] = 3
    assert "run-1 was made with other settings: steps was 1 and is now 3" in build()[2]
    shutil.rmtree(f"runs/zoo/{WIDER}")
    assert f"{SMALLEST}/run-1 was made with other settings: weights was" in build()[2]

    assert prom("build-zoo", "--dry-run")[0] == 0
    assert [path.name for path in Path("preview").iterdir()] == [SMALLEST]
    assert sha256_of(Path("preview", SMALLEST, "model.safetensors")) == record.sha256
    assert len(trainings) == 3


def test_the_zoos_own_recipe_takes_its_teacher_from_the_hub(prom, trainings, hub):
    teacher = as_if_trained(timm.create_model("mobilenetv2_100"))
    files = {"model.safetensors": safetensors.torch.save(teacher.state_dict())}
    hub.put("timm/mobilenetv2_100.ra_in1k", files, private=False)
    options = ["--data", write_photos(Path("mine"), 14), "--only", WIDER, "--steps", 1, *QUICK]
    options += ["--teacher-size", 64]  # at which the student is finished and measured
    assert prom(*AUTO, *options, "--dataset", "snaps", "--publish", "someone")[0] == 0
    student = zoo.load(WIDER, namespace="someone")
    info = student.info
    assert (info.labels[1], info.data, info.accuracy) == ("goldfish", "snaps", None)
    stems = [next(network.parameters()).flatten(1) for network in (student, teacher)]
    assert torch.cosine_similarity(*stems).mean() > 0.95
    assert not Path("runs/zoo/photos").exists()


def test_the_zoos_own_recipe_has_every_variant():
    assert read_recipe(SHIPPED).variants.keys() == {*VARIANTS, "prom-mobilenetv2-1.0:terms"}


def test_a_recipe_makes_a_set_with_its_own_tag_and_terms(prom, trainings):
    run = {"teacher": TEACHER, "steps": 1, "terms": {"*": 2, "*.block1": 3}}
    recipe = write_recipe(**sources([0] * 9), variants={"prom-regnetx-400mf:more": [run]})
    (registry := Path("weights")).mkdir()
    assert prom(*AUTO, "--recipe", recipe, "--into", registry, *QUICK)[0] == 0
    [record] = read_sets("prom-regnetx-400mf", registry)
    file = registry / "prom-regnetx-400mf.more.safetensors"
    assert (record.tag, record.sha256) == ("more", sha256_of(file))
    assert {*scheme_of(zoo.load(file)).terms.values()} == {2, 3}
    assert prom("build-zoo", "--dry-run")[0] == 0
    assert [path.name for path in Path("preview").iterdir()] == ["prom-regnetx-400mf-more"]


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        ([{"teacher": TEACHER, "minuts": 3}], (), "Did you mean '--minutes'?"),
        ([{"teacher": TEACHER}, {"steps": 0}], (), f"Run 2 of {SMALLEST}"),
        ([{"teacher": TEACHER}, {"weights": TEACHER}], (), "cannot set weights"),
        ([{"teacher": TEACHER, "weights": WIDER}], (), f"write {WIDER}:distilled"),
        ([{"teacher": TEACHER, "terms": {"*": 4}}], (), "give 1, 2 or 3"),
        ([{"steps": 3}], (), "has no teacher"),
        ({"teacher": TEACHER}, (), "takes a list of runs"),
        ([{"teacher": TEACHER}], ("--model", WIDER), "sets --model for each variant"),
        ([{"teacher": TEACHER}], ("--into", "."), "--into needs"),
        ([{"teacher": TEACHER}], ("--only", WIDER), "none of those variants"),
        ([{"teacher": TEACHER}], ("--teachers", TEACHER), "names its own teachers"),
        ([{"teacher": TEACHER}], ("--dry-run",), "no finished variant"),
    ],
)
def test_mistakes_are_refused_before_anything_trains(prom, trainings, runs, options, message):
    recipe = write_recipe(variants={SMALLEST: runs})
    status, _, errors = prom(*AUTO, "--recipe", recipe, "--data", ".", *options)
    assert (status, trainings) == (2, [])
    assert message in errors


def test_a_build_of_an_earlier_release_is_checked_and_packed_without_training(prom, trainings):
    folder = Path("runs/zoo", SMALLEST)
    shutil.copytree(ROOT / "tests/fixtures/5b97921/zoo-build", folder)
    for place in (folder, folder / "run-1"):  # the fixture has only the records
        shutil.copy(BUNDLED / f"{SMALLEST}.distilled.safetensors", place / "model.safetensors")
    photos = write_photos(Path("photos"), 14)
    build = ("build-zoo", "--teachers", TEACHER, "--only", SMALLEST, "--data", photos, *QUICK)
    assert "steps was 1 and is now 2" in prom(*build, "--steps", 2, "--license", "mit")[2]
    assert "license was mit and is now not set" in prom(*build, "--steps", 1)[2]
    assert (prom(*build, "--steps", 1, "--license", "mit")[0], trainings) == (0, [])
    assert "--steps 1" in zoo.load(folder).info.training
