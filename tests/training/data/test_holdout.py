"""A photo is known by its content, so no change of its name or its label moves it."""

import base64
import json
import shutil
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lightning_prom import ImageFolderDataModule, PROMError
from lightning_prom.models.description import Description
from tests.support import CLASSES, ROOT, write_photos
from tests.training.data.test_following import add_photos, following, names, trained_on


def contents(data, split):
    return {Path(path).read_bytes() for path, _ in data.splits.samples(split)}


def rename_all(root):
    for number, path in enumerate(sorted(root.glob("*/*"), reverse=True)):
        path.rename(path.with_stem(f"IMG_{number}"))


def write_table(root, label=lambda path: path.parent.name):
    rows = [f"{path.relative_to(root)},{label(path)}" for path in sorted(root.glob("*/*"))]
    (root / "labels.csv").write_text("\n".join(["path,label", *rows]))
    return root / "labels.csv"


@pytest.fixture
def root():
    return write_photos(Path("photos"), 10)


@pytest.mark.parametrize("stored", [replace, lambda facts: facts.for_shipping()])
def test_renamed_photos_keep_their_sides(root, stored):
    before, facts = trained_on(root)
    held = contents(before, "val")
    rename_all(root := root.rename("moved"))
    assert contents(following(stored(facts), root), "val") == held
    assert contents(ImageFolderDataModule(root), "val") == held


def test_photos_of_one_name_are_divided_like_any_others(root):
    for number, path in enumerate(sorted(root.glob("*/*"))):
        (root / f"item{number}").mkdir()
        path.rename(root / f"item{number}/front.png")
    table = write_table(root, lambda path: CLASSES[int(path.parent.name[4:]) // 10])
    assert ImageFolderDataModule(table).splits.samples("val").counts(3) == [2, 2, 2]


def test_copies_land_on_one_side_even_under_another_label(root):
    for path in list(root.glob("*/*")):
        shutil.copy(path, path.with_stem(f"copy of {path.stem}"))
        shutil.copy(path, root / "red" / f"{path.parent.name} {path.name}")
    data = ImageFolderDataModule(root)
    assert len(contents(data, "val")) == 6
    assert contents(data, "val").isdisjoint(contents(data, "train"))


@pytest.mark.parametrize("change", ["second label", "another label", "renamed class"])
def test_relabelled_photos_keep_their_sides(root, change):
    before, facts = trained_on(write_table(root))
    label = {
        "second label": lambda p: p.parent.name + "|red" * (p == root / "blue/0.png"),
        "another label": lambda p: CLASSES[int(p.stem) % 3],
        "renamed class": lambda p: p.parent.name.replace("red", "crimson"),
    }[change]
    table = write_table(root, label)
    after = following(facts, table, binding=False)
    assert contents(after, "val") == contents(before, "val")
    if change != "renamed class":
        shipped = following(facts.for_shipping(), table, binding=False)
        assert contents(shipped, "val") <= contents(before, "val")


def test_resized_photos_keep_their_sides_by_their_names(root):
    before, facts = trained_on(root)
    small = shutil.copytree(root, Path("small"))
    for path in small.glob("*/*"):
        Image.open(path).resize((20, 20)).save(path)
    assert names(following(facts, small), "val") == names(before, "val")
    assert following(facts, small).splits.overlap("val").validated is None
    with pytest.raises(PROMError, match="Use the run's checkpoint"):
        following(facts.for_shipping(), small).val_dataloader()


def test_a_photo_that_any_earlier_run_trained_on_never_validates(root):
    first, facts = trained_on(root)
    trained = contents(first, "train")
    other = following(facts, write_photos(Path("other/train"), 5, seed=1).parent, binding=False)
    third = following(Description(**other.metadata()), root, binding=False)
    assert contents(third, "val").isdisjoint(trained)


def test_a_shipped_split_holds_out_no_training_photo_of_a_changed_folder(root):
    before, facts = trained_on(root)
    trained, held = contents(before, "train"), names(before, "val")
    add_photos(root, 10, ["blue"])
    (root / min(name for name in held if "red" in name)).unlink()
    after = following(facts.for_shipping(), root)
    assert contents(after, "val").isdisjoint(trained)
    assert {name for name in held if "green" in name} <= names(after, "val")


def test_a_shipped_record_holds_nothing_of_any_one_photo(root):
    from lightning_prom.training.data.identity import content_id

    (root / "lone").mkdir()
    (root / "red/9.png").rename(root / "lone/9.png")
    facts = trained_on(root)[1]
    text = json.dumps(facts.for_shipping().to_dict())
    assert "photos" not in text
    assert len(json.dumps(facts.for_shipping().split)) < 250
    for path in root.glob("*/*"):
        id = content_id(path)
        forms = (id, f"{id:x}", base64.b64encode(id.to_bytes(8, "little")).decode()[:8])
        assert not any(str(form) in text for form in (*forms, zlib.crc32(path.stem.encode())))
    assert facts.renamed("Flowers", None).for_shipping().data == "Flowers"


@pytest.mark.parametrize("format", ["bmp", "tiff", "png", "jpg"])
def test_large_pictures_that_differ_in_one_spot_are_different_photos(format):
    from lightning_prom.training.data.identity import content_id

    noise = np.random.default_rng(0).integers(0, 100, (200, 200, 3), dtype=np.uint8)
    for row in range(20):
        pixels = noise.copy()
        pixels[30 + row, 50:53] = 255
        Image.fromarray(pixels).save(f"{row}.{format}")
    assert len({content_id(f"{row}.{format}") for row in range(20)}) == 20


@pytest.fixture
def released():
    """What version 0.2.0 recorded of these files, and those that it held out."""
    for name in CLASSES:
        Path("photos", name).mkdir(parents=True)
        for number in range(10):
            Path("photos", name, f"{number}.png").write_text(f"{name} {number}")
    stored = json.loads((ROOT / "tests/fixtures/5b97921/split.json").read_text())
    return Description(classes=CLASSES, data="photos", split=stored["split"]), {*stored["held_out"]}


def test_a_model_of_0_2_0_keeps_its_split_and_passes_it_on_by_content(released):
    facts, held = released
    old = following(facts, root := Path("photos"))
    assert names(old, "val") == names(following(facts.for_shipping(), root), "val") == held
    assert str(facts.split["train"][0][0]) not in json.dumps(facts.for_shipping().split)
    expected, passed_on = contents(old, "val"), replace(facts, split=old.splits.record())
    rename_all(root := root.rename("moved"))
    assert contents(following(passed_on, root), "val") == expected
    with pytest.raises(PROMError, match="Undo the renaming"):
        following(facts, root).splits.samples("val")
    with pytest.raises(PROMError, match="Use the run's checkpoint"):
        following(facts.for_shipping(), root).splits.samples("val")


def test_a_second_label_sends_no_training_photo_of_0_2_0_to_validation(released):
    facts, held = released
    table = write_table(Path("photos"), lambda path: path.parent.name + "|red")
    found = following(facts, table, binding=False).splits.samples("val")
    assert set() < {Path(path).relative_to("photos").as_posix() for path, _ in found} <= held
