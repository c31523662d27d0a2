"""The README's examples, the docstrings' examples, and the direction of imports."""

import ast
import doctest
import importlib
import re
from pathlib import Path

import pytest

from tests.support import ROOT, write_photos

SOURCES = [path for package in ("lightning_prom", "zoo") for path in (ROOT / package).rglob("*.py")]

# A module imports only from its own layer and from those after it.
LAYERS = [
    ["zoo.__main__", "zoo.cli"],
    ["zoo"],
    ["lightning_prom.__init__"],
    ["lightning_prom.training"],
    ["lightning_prom.transfer"],
    ["lightning_prom.export"],
    ["lightning_prom.cost", "lightning_prom.models"],
    ["lightning_prom.conversion"],
    ["lightning_prom.inspection"],
    ["lightning_prom.layers"],
    ["lightning_prom"],
]
KNOW_LIGHTNING = 3


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def layer_of(module):
    module = f"{module}.__init__" if module == "lightning_prom" else module
    for index, prefixes in enumerate(LAYERS):
        if any(f"{module}.".startswith(f"{prefix}.") for prefix in prefixes):
            return index
    return KNOW_LIGHTNING if module.split(".")[0] == "lightning" else len(LAYERS)


def test_imports_point_one_way():
    upward = []
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            modules = [node.module] if isinstance(node, ast.ImportFrom) else []
            modules += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            upward += [(path, m) for m in modules if layer_of(m) < layer_of(name_of(path))]
    assert not upward


@pytest.mark.parametrize("path", [p for p in SOURCES if ">>>" in p.read_text()], ids=name_of)
def test_docstring_examples(path):
    assert doctest.testmod(importlib.import_module(name_of(path))).failed == 0


def test_the_readmes_python_examples_run_in_order():
    write_photos(Path("flowers/train"), 4)
    write_photos(Path("flowers/val"), 2)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    scope = {}
    for block in blocks:
        exec(block, scope)
    assert scope["logits"].shape[1] == 3


def test_links_in_the_docs_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
