"""The README's examples, the docstrings' examples, and the direction of imports."""

import ast
import doctest
import importlib
import re
from pathlib import Path

import pytest

import lightning_prom
from tests.support import ROOT, python, write_photos

SOURCES = [path for package in ("lightning_prom", "zoo") for path in (ROOT / package).rglob("*.py")]

# A module imports only from its own layer and from those after it.
LAYERS = [
    "zoo.__main__",
    "zoo.cli",
    "zoo",
    *(
        f"lightning_prom.{name}"
        for name in (
            *("__init__", "_old_paths", "training", "ptq", "export", "models", "cost"),
            *("conversion", "load_hooks", "layers", "layer_state", "cpu", "quantizers", "cuda"),
            *("runtime", "files", "errors"),
        )
    ),
]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def layer_of(module):
    module = f"{module}.__init__" if module == "lightning_prom" else module
    return next(i for i, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}."))


def imports():
    """Every (module, what it imports), inside functions too."""
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield name_of(path), node.module
            elif isinstance(node, ast.Import):
                yield from ((name_of(path), alias.name) for alias in node.names)


def importers_of(*packages):
    return {module for module, imported in imports() if imported.split(".")[0] in packages}


def test_the_package_lists_its_layers_and_nothing_else():
    found = {".".join(name_of(path).split(".")[:2]) for path in SOURCES}
    assert {name for name in found if not name.startswith("zoo")} == set(LAYERS[3:])


def test_imports_point_one_way():
    ours = [pair for pair in imports() if pair[1].split(".")[0] in ("lightning_prom", "zoo")]
    assert [(module, other) for module, other in ours if layer_of(other) < layer_of(module)] == []


def test_only_training_knows_lightning():
    importers = importers_of("lightning", "pytorch_lightning", "lightning_fabric", "torchmetrics")
    assert {m for m in importers if not m.startswith(("lightning_prom.training.", "zoo."))} == set()


def test_the_runtime_and_all_below_it_never_import_torch():
    runtime = layer_of("lightning_prom.runtime")
    assert {m for m in importers_of("torch", "torchvision") if layer_of(m) >= runtime} == set()


def test_importing_the_package_loads_nothing_heavy():
    script = "import lightning_prom\nprint({'torch', 'numpy', 'lightning'} & set(sys.modules))"
    assert python(script) == "set()\n"


def test_type_checkers_and_dir_see_every_public_name():
    tree = ast.parse(Path(lightning_prom.__file__).read_text())
    declared = {
        alias.name: getattr(importlib.import_module(node.module), alias.name)
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("lightning_prom")
        for alias in node.names
    }
    assert declared == {name: getattr(lightning_prom, name) for name in lightning_prom.__all__}
    assert set(declared) < set(dir(lightning_prom))
    assert not hasattr(lightning_prom, "covert")


@pytest.mark.parametrize("path", [p for p in SOURCES if ">>>" in p.read_text()], ids=name_of)
def test_docstring_examples(path):
    assert doctest.testmod(importlib.import_module(name_of(path))).failed == 0


# Lightning's remarks on its default logger, in a run of a few batches
@pytest.mark.filterwarnings("ignore:.*`tensorboardX`", "ignore:The number of training batches")
def test_the_readmes_python_examples_run_in_order():
    write_photos(Path("flowers/train"), 4)
    write_photos(Path("flowers/val"), 2)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    scope = {}
    for block in blocks:
        exec(block, scope)
    assert scope["logits"].shape[1] == 3


def test_links_in_the_docs_lead_somewhere():
    for page in (*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")):
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            titles = re.findall(r"^#+ (.+)", target.read_text(), re.MULTILINE) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert not anchor or anchors.count(anchor) == 1, f"{page.name} links to {name}#{anchor}"
