from pathlib import Path

import pytest
from PIL import Image
from sklearn.datasets import load_sample_image

from lightning_prom.errors import PROMError
from tests.support import SMALLEST
from tests.zoo.cli.build_zoo.support import committed, sources, write_recipe
from zoo.cli.build_zoo.photos import collect
from zoo.cli.build_zoo.recipe import read_recipe


def collected(sections):
    recipe = write_recipe(**sections, variants={SMALLEST: [{"teacher": "any"}]})
    return collect(read_recipe(recipe), Path("here"))


def test_a_collection_joins_its_folders_and_leaves_out_the_test_photos():
    tower, flower = (Image.fromarray(load_sample_image(f"{n}.jpg")) for n in ("china", "flower"))
    photos = {
        "tests/set/data/tower.JPEG": tower.resize((227, 227)),
        "snaps/train/n01/flower.JPEG": flower,
        "snaps/val/n01/turned.JPEG": flower.rotate(90),
        "snaps/val/n02/upside-down.JPEG": tower.rotate(180),
        "snaps/train/n02/smaller.JPEG": tower.resize((320, 213)),
        "snaps/train/n02/centre.JPEG": tower.resize((384, 256)).crop((80, 16, 304, 240)),
        "snaps/train/n02/ILSVRC2012_val_00000001.JPEG": flower.rotate(180),
        "snaps/unlisted/n03/flower.JPEG": flower,
    }
    for name, photo in photos.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        photo.save(name)
    Path("snaps/train/n01/broken.JPEG").write_text("no picture")
    Path("tests/set/list.txt").write_text("./data/tower.JPEG, 698\n")
    sections = {
        "photos": {"even": committed("snaps", description="snaps", folders=["train", "val"])},
        "test_photos": committed("tests", description="a tower", list="set/list.txt"),
    }

    [folder], tests = collected(sections)
    assert tests == [(Path("here/test/data/tower.JPEG"), 698)]
    kept = sorted(str(path.relative_to(folder)) for path in folder.rglob("*.*"))
    assert kept == ["n01/flower.JPEG", "n01/turned.JPEG", "n02/upside-down.JPEG"]
    assert (folder / kept[0]).read_bytes() == Path("snaps/train", kept[0]).read_bytes()

    Path("here/clones").rename("gone")
    assert collected(sections) == ([folder], tests)
    assert not Path("here/clones").exists()
    sections["photos"]["even"]["folders"] = ["train"]
    with pytest.raises(PROMError, match=r"folders was \['train', 'val'\] and is now \['train'\]"):
        collected(sections)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"repo": "nowhere/nothing"}, "Cannot clone nowhere/nothing"),
        ({"commit": "abcdef0"}, "Cannot read the folder 'data/train' of commit abcdef0"),
        ({"folders": ["data/train", "data/tset"]}, "Cannot read the folder 'data/tset'"),
        ({"folders": ["data/train/red", "data/train/blue"]}, r"Two folders of \S+ hold 0.png"),
    ],
)
def test_a_collection_that_fails_is_not_taken_for_a_whole_one(change, message):
    sections = sources()
    with pytest.raises(PROMError, match=message):
        collected(sections | {"photos": {"snaps": sections["photos"]["snaps"] | change}})
    [folder], _ = collected(sections)
    assert len([*folder.rglob("*.png")]) == 42
