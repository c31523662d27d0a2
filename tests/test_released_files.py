"""Version 0.1.0 wrote these fixtures. Never write them again; add others beside them."""

import json
from pathlib import Path

import torch

import zoo
from tests.support import CLASSES, ROOT, python, write_photos

FIXTURES = ROOT / "tests" / "fixtures"

OPEN_PICKLES = """
import json, torch
images = torch.linspace(-2, 2, 2 * 3 * 8 * 8).view(2, 3, 8, 8)
model, module = (torch.load(path, weights_only=False) for path in sys.argv[1:])
torch.save(model, "again.pt")
again = torch.load("again.pt", weights_only=False)
again.features[3].weight.data += 1
print(json.dumps({
    "model": model(images).tolist(),
    "module": module(images).tolist(),
    "keys": list(module.state_dict()),
    "info": [model.info.labels, model.info.input_size, model.info.data, model.info.accuracy],
    "trained": [again.info.labels, again.info.accuracy],
}))
"""


def test_whole_pickled_models_open_in_a_fresh_process():
    found = json.loads(python(OPEN_PICKLES, FIXTURES / "v1-model.pt", FIXTURES / "v1-module.pt"))
    model, module = (json.loads((FIXTURES / f"{n}.json").read_text()) for n in ("v1", "v1-module"))
    for name, expected in (("model", model), ("module", module)):
        torch.testing.assert_close(found[name], expected["logits"], atol=0.02, rtol=0)
    assert "model.features.3.prom_rule" in found["keys"]
    assert found["info"] == [CLASSES, [3, 8, 8], "photos", model["accuracy"]]
    assert found["trained"] == [CLASSES, None]


def test_a_runs_config_trains_again_in_a_fresh_process():
    write_photos(Path("photos/train"), 4)
    write_photos(Path("photos/val"), 2)
    script = "from zoo.cli import main\nif __name__ == '__main__': sys.exit(main(sys.argv[1:]))"
    python(script, "fit", "--config", FIXTURES / "v1-config.yaml")
    info = zoo.load("run").info
    assert (info.architecture, info.input_size) == ("prom-mobilenetv2-0.75", (3, 32, 32))
    assert info.labels == CLASSES
