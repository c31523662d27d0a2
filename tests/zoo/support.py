import zoo
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach
from lightning_prom.models.preprocessing import Preprocessing
from tests.support import CLASSES, SMALLEST

REPO = f"someone/{SMALLEST}"


def network(labels=CLASSES, **facts):
    model = zoo.load(SMALLEST, len(labels), pretrained=False)
    facts = {"data": "Colours", "accuracy": 0.75, "license": "mit"} | facts
    attach(model, Description(labels=labels, preprocessing=Preprocessing(32, 32), **facts))
    return model
