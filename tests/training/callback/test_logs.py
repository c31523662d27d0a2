import csv
import io
import struct
from pathlib import Path

import numpy as np
import pytest
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from PIL import Image
from tensorboardX.proto.event_pb2 import Event
from torch import nn

from lightning_prom import ImageClassifier, PROMCallback, Scheme
from lightning_prom.cost.plots import shares_figure
from tests.support import TinyNet, UserModule, loader, trainer


def rows(name):
    return list(csv.DictReader(Path("logs", name).read_text().splitlines()))


def column(name):
    return [float(row[name]) for row in rows("metrics.csv") if row[name]]


def fit(module, *callbacks):
    run = trainer(*callbacks, logger=CSVLogger(".", "", "logs"), log_every_n_steps=2)
    run.fit(module, loader())
    return run


def test_the_learning_rate_and_the_weight_decay_of_any_module_are_logged():
    fit(UserModule(), PROMCallback())
    assert column("train/lr") == pytest.approx([0.1, 0.1, 0.07, 0.07])
    assert column("train/weight_decay") == pytest.approx([0.01, 0.01, 0, 0])


@pytest.mark.parametrize(("callbacks", "last_decay"), [([], 0.05), ([PROMCallback()], 0)])
def test_the_classifier_logs_them_once_with_or_without_the_callback(callbacks, last_decay):
    fit(ImageClassifier(TinyNet(), lr=0.01, schedule="exponential", warmup_epochs=0), *callbacks)
    assert column("train/lr") == pytest.approx([0.01, 0.01, 0.001, 0.001])
    assert column("train/weight_decay") == pytest.approx([0.05] * 2 + [last_decay] * 2)


def test_the_shares_of_many_layers_get_a_table_of_their_own():
    layers = [nn.Conv2d(3, 3, 1) for _ in range(6)]
    module = UserModule(nn.Sequential(*layers, nn.AvgPool2d(8), nn.Flatten()))
    run = fit(module, PROMCallback(Scheme(int8_pointwise=[])))
    assert not any("layers" in name for name in rows("metrics.csv")[0])
    assert [row["step"] for row in rows("layers.csv")[::6]] == ["1", "3", "5", "7"]
    zeros = [(layer.quantized_weight()[0] == 0).sum().item() / 9 for layer in layers]
    last = {row["layer"]: float(row["zero"]) for row in rows("layers.csv")[-6:]}
    assert last == {f"net.{index}": share for index, share in enumerate(zeros)}
    assert column("prom/zero")[-1] == pytest.approx(sum(zeros) / 6)
    assert run.callback_metrics["prom/layers/net.5/zero"] == pytest.approx(zeros[5])


def summaries(path):
    """Each record has its length, a checksum, an event and another checksum."""
    content = path.read_bytes()
    while content:
        [length] = struct.unpack("<Q", content[:8])
        event, content = Event.FromString(content[12 : 12 + length]), content[16 + length :]
        yield from ((event.step, value) for value in event.summary.value)


def test_tensorboard_gets_a_picture_of_many_layers_in_the_place_of_their_scalars():
    layers = [nn.Conv2d(3, 3, 1) for _ in range(6)]
    for layer in layers:  # all codes are +1, and stay so
        nn.init.ones_(layer.weight).requires_grad_(False)
    module = UserModule(nn.Sequential(*layers, nn.AvgPool2d(8), nn.Flatten()))
    logger = TensorBoardLogger(".", "", "logs")
    trainer(PROMCallback(warm_start=False), logger=logger, log_every_n_steps=2).fit(
        module, loader()
    )
    found = list(summaries(next(Path("logs").glob("events*"))))
    assert {value.tag for _, value in found if "layers" in value.tag} == {"prom/layers"}
    pictures = {step: value.image for step, value in found if value.tag == "prom/layers"}
    assert list(pictures) == [3, 7]
    pixels = np.asarray(Image.open(io.BytesIO(pictures[7].encoded_image_string)))
    orange, blue = ((pixels == colour).all(2).mean() for colour in ((224, 138, 30), (42, 111, 176)))
    assert orange > 0.3 > 0.01 > blue


def test_the_picture_names_its_layers():
    [axes] = shares_figure({"stem": (0.5, 0.25, 0.25), "a$b$": (0, 1, 0)}).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["stem", r"a\$b\$"]
    assert [bar.get_height() for bar in axes.patches] == [0.5, 0, 0.25, 1, 0.25, 0]
