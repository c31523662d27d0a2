"""Tiny git repositories of photos, and recipes that name them."""

import subprocess
from pathlib import Path

import yaml

from tests.support import write_photos


def committed(folder, **settings):
    """A source of photos, as a recipe names it."""
    git = ["git", "-C", folder, "-c", "user.name=Someone", "-c", "user.email=a@example.com"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Add photos"]):
        subprocess.run([*git, *command], check=True, capture_output=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    return {"repo": str(Path(folder).absolute()), "commit": commit, **settings}


def sources(labels=(0,) * 9):
    """42 photos to train on, and nine test photos with those labels."""
    write_photos(Path("owner/snaps/data/train"), 14)
    tests = write_photos(Path("owner/tests/set"), 3, seed=1)
    names = [path.relative_to(tests) for path in sorted(tests.rglob("*.png"))]
    lines = [f"./{name}, {label}\n" for name, label in zip(names, labels, strict=True)]
    (tests / "list.txt").write_text("".join(lines))
    snaps = committed("owner/snaps", description="42 snaps", folders=["data/train"], hub_id="a/b")
    tests = committed("owner/tests", description="nine others", list="set/list.txt")
    return {"photos": {"snaps": snaps}, "test_photos": tests}


def write_recipe(**sections):
    Path("mine.yaml").write_text(yaml.safe_dump(sections, sort_keys=False))
    return "mine.yaml"
