"""What can be checked of the two packages without building them. check_install.py does that."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests import check_install

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(("folder", "is_needed"), [("device", True), (".", False)])
def test_only_the_devices_package_fails_without_a_compiler(tmp_path, folder, is_needed):
    command = sys.executable, "setup.py", "build_ext", "-b", tmp_path, "-t", tmp_path / "objects"
    environment = os.environ | {"CC": "false"}
    result = subprocess.run(
        command, cwd=ROOT / folder, env=environment, capture_output=True, text=True
    )
    assert (result.returncode != 0) == is_needed
    assert "GCC 9 or later, or Clang" in result.stderr


def test_the_devices_package_has_the_same_licence_version_and_heic_extra():
    whole, small = ((ROOT / f / "pyproject.toml").read_text("utf-8") for f in (".", "device"))
    assert (ROOT / "device/LICENSE").read_bytes() == (ROOT / "LICENSE").read_bytes()
    assert re.search(r'^version = "[^"]+', whole, re.M)[0] + "+device" in small
    assert re.search(r"^heic = .*", whole, re.M)[0] in small


def test_the_check_for_lowest_versions_reads_every_declared_dependency(monkeypatch):
    declared = (ROOT / "pyproject.toml").read_text("utf-8").split("\ndependencies = [")[1]
    needs = re.findall(r'^    "(.+?)"', declared.split("\n]")[0], re.M)
    versions = dict(re.match(r"([\w-]+).*>=([\d.]+)", need).groups() for need in needs)
    monkeypatch.setattr(check_install.metadata, "requires", lambda _: needs)
    monkeypatch.setattr(check_install.metadata, "version", versions.get)
    check_install.check_lower_bounds()
    versions["jsonargparse"] = "4.99"
    with pytest.raises(AssertionError, match=r"ran on 4\.99"):
        check_install.check_lower_bounds()
