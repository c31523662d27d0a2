"""Networks that take no photos: any channels, proportions and range, in every export."""

import functools
import pickle
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_prom import (
    Engine,
    PROMCallback,
    PROMError,
    Scheme,
    export_onnx,
    load_packed,
    save_packed,
)
from lightning_prom.runtime import Model, container
from tests.export.engine.support import ready
from tests.export.test_calibration import outputs
from tests.sensors import fitted, sensor_network, trained_in_float, warm_started, windows

UNITS = "an offset"
WINDOWS = windows(30, UNITS)[0].numpy()


@functools.cache
def trained(units=UNITS, has_norm=True):
    torch.manual_seed(0)
    if not has_norm:
        return warm_started(trained_in_float(units), units, Scheme(terms=2))
    return fitted(sensor_network(nn.BatchNorm1d(3)), units, PROMCallback(), max_epochs=25).net


def assert_follows(path, network, batch):
    """Within a tenth of how much the outputs differ between inputs."""
    wanted = network(torch.from_numpy(batch)).numpy(force=True)
    error = outputs(path, batch) - wanted
    assert np.linalg.norm(error) < 0.1 * np.linalg.norm(wanted - wanted.mean(0))


@pytest.mark.parametrize("has_norm", [True, False])
@pytest.mark.parametrize("units", ["a thousandfold", "an offset"])
def test_every_export_follows_a_network_of_uneven_sensors(prom, units, has_norm):
    network, batch = trained(units, has_norm), windows(64, units)[0].numpy()
    np.save("inputs.npy", batch)
    save_packed(network, "own.safetensors")
    export_onnx(network, "own.onnx")
    for path in ("fixed.safetensors", "fixed.onnx"):
        assert (
            "from 64 inputs"
            in prom("export", "own.safetensors", path, "--calibrate", "inputs.npy")[1]
        )
    assert prom("export", "fixed.safetensors", "later.onnx", "--symmetric")[0] == 0
    for path in ("own.safetensors", "own.onnx", "fixed.safetensors", "fixed.onnx", "later.onnx"):
        assert_follows(path, network, batch)


def test_a_conv1d_in_onnx_takes_three_axes_and_convolves_in_two():
    graph = onnx.load(export_onnx(trained(), "m.onnx", calibrate=WINDOWS, batch_size=1)).graph
    assert [axis.dim_value for axis in graph.input[0].type.tensor_type.shape.dim] == [1, 3, 16]
    kernels = [a.ints for node in graph.node for a in node.attribute if a.name == "kernel_shape"]
    assert {len(kernel) for kernel in kernels} == {2}


@pytest.mark.parametrize("size", [{"input_size": (5, 13, 400)}, {"image_size": (13, 400)}])
def test_a_map_may_have_any_channels_and_proportions(size):
    network = ready(nn.Sequential(nn.Conv2d(5, 4, 3), nn.ReLU(), nn.Conv2d(4, 2, 3)))
    model = Model(save_packed(network, "m", **size))
    assert (model.input_size, model.preprocessing, model.input_range) == ((5, 13, 400), None, None)


def test_the_range_check_follows_what_the_network_saw():
    model, engine = Model(save_packed(trained(), "m")), Engine(trained())
    assert load_packed("m", sensor_network(nn.BatchNorm1d(3))).info.input_range == model.input_range
    spiked, broken = WINDOWS.copy(), WINDOWS.copy()
    spiked[0, 1, 3], broken[0, 1] = 500, np.inf
    wrong = {
        "Channel 1": WINDOWS * np.float32([1, 1000, 1])[:, None],
        "Channel 0": WINDOWS[:, ::-1].copy(),
        "Channel 2 .* only seen 99": WINDOWS - WINDOWS.mean((0, 2), keepdims=True),
    }
    for run in (model, lambda batch: engine(torch.from_numpy(batch)).numpy()):
        assert np.isfinite(run(spiked)).all()
        assert np.isnan(run(broken)).any(1).tolist() == [True] + [False] * 29
        for message, batch in wrong.items():
            with pytest.raises(PROMError, match=message):
                run(batch)


def test_a_conv1d_takes_neither_photos_nor_their_preprocessing():
    with pytest.raises(PROMError, match="takes arrays of the shape"):
        save_packed(trained(), "m", mean=[0] * 3, std=[1] * 3, squash=True)
    model = Model(save_packed(trained(), "m"))
    with pytest.raises(PROMError, match="call it on an array"):
        model.predict(np.zeros((16, 16, 3), np.uint8))
    for wrong in (WINDOWS[0], WINDOWS[:, :, None]):
        with pytest.raises(PROMError, match=r"\(N, C, L\)"):
            model(wrong)


def saved(inputs, save=np.save, name="inputs.npy"):
    with Path(name).open("wb") as file:
        save(file, inputs)
    return name


FORMS = {
    "float64": lambda x: x.astype(np.float64),
    "integers": lambda x: x.astype(np.int16),
    "big-endian, in Fortran order": lambda x: saved(np.asfortranarray(x, ">f8")),
    "a .npz with labels": lambda x: saved(x, lambda f, x: np.savez(f, y=x[:, 0, 0], x=x), "A.NPZ"),
    "single inputs": list,
    "one dict": lambda x: {"id": np.arange(len(x)) / 2, "mask": x[:, :1] > 0, "signal": x},
    "labels first": lambda x: DataLoader(TensorDataset(torch.zeros(len(x)), torch.tensor(x)), 7),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_the_inputs_gives_the_same_file(form):
    inputs = WINDOWS.round()
    first, second = (
        save_packed(trained(), "m", calibrate=each).read_bytes()
        for each in (inputs, FORMS[form](inputs))
    )
    assert first == second


class Explosive:
    def __reduce__(self):
        return Path("ran").touch, ()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[:1], "has 1"),
        (lambda x: x[0], r"shape \(N, C, L\), not \(3, 16\)"),
        (lambda x: x.swapaxes(1, 2), "channels first"),
        (lambda x: x * 1000, "units"),
        (lambda x: x.astype(np.float64) * 1e60, "NaN or an infinity"),
        (lambda x: x.astype(np.complex64), "floating-point"),
        (lambda x: x[:1].repeat(30, 0), "copies"),
        (lambda x: saved(x[:0]), "has 0"),
        (lambda x: saved(np.array([Explosive()])), "pickled"),
        (lambda x: saved(Explosive(), lambda file, x: pickle.dump(x, file)), "pickled"),
        (lambda x: saved(b"", lambda file, x: file.write(x)), "cut short"),
        (lambda x: saved(x, lambda f, x: np.savez(f, train=x, test=x), "a.npz"), "'train'.*'test'"),
        (lambda x: "absent.npy", "no file absent.npy"),
    ],
)
def test_unusable_arrays_are_refused_with_the_cause(change, message):
    with pytest.raises(PROMError, match=message):
        save_packed(trained(), "m", calibrate=change(WINDOWS))
    assert not Path("m").exists() and not Path("ran").exists()


def test_a_large_file_is_read_in_part_and_from_end_to_end(monkeypatch):
    monkeypatch.setattr("lightning_prom.export.calibration.arrays.MOST_READ", 40)
    network = ready(nn.Sequential(nn.Conv2d(2, 2, 1), nn.Sigmoid()))
    inputs = np.random.default_rng(0).random((4000, 2, 3, 3))
    inputs[3000:] *= 2
    inputs[1234, 0, 0, 0] = 50
    path = save_packed(network, "m", calibrate=saved(inputs))
    assert 1.9 < container.read(path).metadata["program"]["peak"] <= 2


class ChannelsLast(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("offsets", torch.tensor([0, 0, 1000.0]))
        self.body = nn.Sequential(nn.Conv1d(3, 4, 3), nn.Conv1d(4, 4, 3))

    def forward(self, x):
        return self.body((x - self.offsets).transpose(1, 2))


@pytest.mark.parametrize(("export", "path"), [(save_packed, "m"), (export_onnx, "m.onnx")])
def test_a_network_may_take_its_channels_last_and_standardize_them(export, path):
    network, batch = ready(ChannelsLast()), WINDOWS.swapaxes(1, 2).copy()
    assert_follows(export(network, path, calibrate=batch), network, batch)


def test_a_signal_gets_no_second_axis_from_an_image_size(prom):
    source = save_packed(trained(), "own.safetensors")
    assert "--input-size" in prom("export", source, "m.safetensors", "--image-size", 50)[2]
    assert "1 × 3×50 on" in prom("benchmark", source, "--seconds", 0, "--image-size", 50)[1]


def test_an_offset_does_not_turn_the_narrowing_of_weights_into_a_bias():
    """Static ONNX halves these weights, and plain rounding would round every odd one down."""
    network = ready(nn.Conv2d(1, 1, (1, 41), bias=False))
    network.weight.copy_(torch.tensor([127] + [5] * 40) / 127)
    batch = 5 + torch.rand(20, 1, 1, 41)
    path = export_onnx(network, "m.onnx", calibrate=batch)
    np.testing.assert_allclose(outputs(path, batch.numpy()), network(batch), rtol=0.01)


def test_input_factors_are_stored_in_half_precision_only_where_that_is_exact():
    def network():
        return ready(nn.Sequential(nn.Conv1d(3, 4, 1), nn.Conv1d(4, 2, 3)), Scheme(terms=2))

    original, batch = network(), windows(8)[0]
    original[0].input_factors.copy_(torch.tensor([0.5, 3, 1.25]))
    original[1].input_factors.copy_(torch.tensor([0.1, 1, 1, 1]))
    tensors = container.read(save_packed(original, "m")).tensors
    assert [tensors[f"{n}.input_factors"].dtype for n in "01"] == ["F16", "F32"]
    torch.testing.assert_close(
        load_packed("m", network())[0].input_factors, original[0].input_factors
    )
    assert_follows("m", original, batch.numpy())


@pytest.mark.parametrize("form", [saved, lambda x: ((part, 0) for part in np.split(x, 3))])
def test_calibration_gives_its_size_to_a_network_that_runs_at_one_size_only(form):
    network = ready(nn.Sequential(nn.Conv1d(3, 4, 3), nn.Flatten(), nn.Linear(4 * 14, 2)))
    batch = windows(21)[0].numpy()
    assert_follows(save_packed(network, "m", calibrate=form(batch)), network, batch)
    with pytest.raises(PROMError, match=r"cannot take inputs of size \(16, 3\)"):
        save_packed(network, "m", calibrate=form(batch.swapaxes(1, 2)))


def test_raw_audio_needs_no_axis_of_channels():
    layers = nn.Unflatten(1, (1, -1)), nn.Conv1d(1, 4, 8, 4), nn.ReLU(), nn.Conv1d(4, 2, 3)
    network, batch = ready(nn.Sequential(*layers)), windows(20, length=64)[0][:, 0].numpy()
    assert_follows(export_onnx(network, "m.onnx", (64,)), network, batch)
