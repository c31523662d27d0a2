import collections
import dataclasses
import json
import sys

import onnx
import onnxruntime
import pytest
import timm
import torch
from torch import nn

from lightning_prom import PROMError, Scheme, save_packed
from lightning_prom.export.onnx import export_onnx
from lightning_prom.layers import quantized_layers
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach
from lightning_prom.models.preprocessing import Preprocessing
from tests.export.engine.support import (
    CONVOLUTION_OPTIONS,
    assert_agrees,
    drift,
    images,
    ready,
    small_network,
    variant_case,
)
from tests.relatives import mobilenet, resnet

SIZE = (3, 17, 22)
pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")
current_exporter = pytest.mark.skipif(torch.__version__ < "2.7", reason="The older one takes over")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.onnx"


def run(path, batch):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    return torch.from_numpy(session.run(["logits"], {"images": batch.numpy()})[0])


@pytest.fixture(params=["from the program", "through PyTorch"])
def either_way(request, monkeypatch):
    if request.param == "through PyTorch":
        monkeypatch.setattr("lightning_prom.export.onnx.writing._steps_of", lambda *_: None)


def check(model, path, size):
    batch = images(5, *size)
    assert_agrees(run(export_onnx(model, path, size), batch), model(batch))


def input_shape(path):
    axes = onnx.load(path).graph.input[0].type.tensor_type.shape.dim
    return [axis.dim_param or axis.dim_value for axis in axes]


@pytest.mark.parametrize("name", ["prom-mobilenetv2-0.75", "prom-regnetx-400mf"])
def test_variants_drift_at_most_twice_as_far_as_float64(name, path):
    model, batch, logits, float64_drift = variant_case(name)
    export_onnx(model, path, batch.shape[1:])
    assert drift(run(path, batch), logits) <= 2 * float64_drift


@current_exporter
def test_the_graph_has_standard_operators_and_the_weights_only_as_int8(path, either_way):
    model = small_network()
    exported = onnx.load(export_onnx(model, path, SIZE))
    onnx.checker.check_model(exported, full_check=True)
    assert {node.domain for node in exported.graph.node} == {""}
    assert [node.op_type for node in exported.graph.node].count("QuantizeLinear") == 4
    assert b"lightning_prom/" not in path.read_bytes()
    arrays = [onnx.numpy_helper.to_array(tensor) for tensor in exported.graph.initializer]
    stored = [array.tolist() for array in arrays if array.dtype == "int8"]
    assert stored == [layer.quantized_weight()[0].tolist() for _, layer in quantized_layers(model)]
    assert max(array.size for array in arrays if array.dtype != "int8") == 20  # one per channel


@current_exporter
def test_onnx_runtime_folds_the_weights_and_the_norm_of_a_layer_without_bias(path, either_way):
    model = ready(nn.Sequential(nn.Conv2d(3, 8, 1, bias=False), nn.BatchNorm2d(8)))
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = "folded.onnx"
    onnxruntime.InferenceSession(export_onnx(model, path, SIZE), options)
    kinds = [node.op_type for node in onnx.load("folded.onnx").graph.node]
    assert (kinds[-1], kinds.count("DequantizeLinear"), kinds.count("Mul")) == ("Conv", 1, 0)


def test_each_image_has_its_own_scale_in_a_batch_of_any_size(path, either_way):
    model, batch = small_network(), images(7, *SIZE)
    batch[0], batch[-1] = 0, 1000 * batch[-1]
    export_onnx(model, path, SIZE)
    assert_agrees(run(path, batch), model(batch))
    assert_agrees(torch.cat([run(path, image[None]) for image in batch]), run(path, batch))


@pytest.mark.parametrize("options", CONVOLUTION_OPTIONS, ids=str)
def test_convolution_options_are_kept(options, path):
    check(ready(nn.Conv2d(6, 12, **options)), path, (6, 9, 11))


def test_float_parts_and_a_forward_of_the_users_own_are_exported(path):
    class Custom(nn.Module):
        def __init__(self):
            super().__init__()
            self.stem = nn.Conv2d(3, 8, 3, padding="same", dilation=2)
            self.mix, self.head = nn.Linear(8, 8), nn.Linear(8, 4)

        def forward(self, x, features_only=False):
            x = self.mix(nn.functional.silu(self.stem(x)).movedim(1, -1))
            x = x.view(x.size(0), -1, 8).mean(1)
            return x if features_only else self.head(x)

    check(ready(Custom(), Scheme(exclude=["stem"], ternary_linear=["mix"])), path, (3, 6, 5))


def test_a_half_precision_model_in_training_is_exported_in_eval_and_left_as_it_is(path):
    model, batch = small_network().half().train(), images(5, *SIZE)
    keys = list(model.state_dict())
    export_onnx(model, path, SIZE)
    assert model.training and model[0].weight.dtype == torch.float16
    assert list(model.state_dict()) == keys
    assert_agrees(run(path, batch), model.float().eval()(batch))


def test_labels_and_preprocessing_go_into_the_metadata_and_set_the_size(path):
    model, labels = small_network(), ("a", 'b"', "ü", "d,e", "<f>", "g\n", "=h")
    preprocessing = Preprocessing(image_size=20, resize=24, mean=(0.5, 0.5, 0.25))
    attach(model, Description(labels=labels, preprocessing=preprocessing))
    entries = onnx.load(export_onnx(model, path)).metadata_props
    metadata = {entry.key: json.loads(entry.value) for entry in entries}
    assert tuple(metadata["labels"]) == labels
    assert Preprocessing(**metadata["preprocessing"]) == preprocessing
    assert input_shape(path) == ["batch", 3, 20, 20]


def test_a_model_without_preprocessing_gets_none_and_takes_no_photos(path, prom):
    attach(model := ready(nn.Conv2d(3, 7, 1)), Description(input_shape=SIZE))
    entries = onnx.load(export_onnx(model, path)).metadata_props
    assert {entry.key: entry.value for entry in entries} == {"activation": "null"}
    assert input_shape(path) == ["batch", *SIZE]
    assert "--mean" in prom("predict", path, "photo.jpg")[2]


class Ending(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


Pair = collections.namedtuple("Pair", "scores doubled")
Record = dataclasses.make_dataclass("Record", ["scores", "loss", "doubled"])


@pytest.mark.parametrize(
    ("wrap", "names"),
    [
        (lambda x: {"scores": x, "loss": None, "more": [2 * x]}, ["scores", "more.0"]),
        (lambda x: Pair(x, 2 * x), ["scores", "doubled"]),
        (lambda x: Record(x, None, 2 * x), ["scores", "doubled"]),
        (lambda x: (x, 2 * x), ["logits", "output_1"]),
    ],
)
def test_outputs_keep_their_names(wrap, names, path, either_way):
    batch = images(5, *SIZE)
    session = onnxruntime.InferenceSession(export_onnx(small_network(Ending(wrap)), path, SIZE))
    assert [output.name for output in session.get_outputs()] == names
    for factor, output in enumerate(session.run(names, {"images": batch.numpy()}), start=1):
        assert_agrees(torch.from_numpy(output), factor * small_network()(batch))


def test_tensorflows_padding_is_kept(path, either_way):
    check(ready(timm.layers.Conv2dSame(6, 12, 3, 2)), path, (6, 8, 11))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: nn.functional.avg_pool2d(x, x.shape[2:]),
        lambda x: nn.functional.layer_norm(x, x.shape[1:]),
        lambda x: nn.functional.adaptive_avg_pool2d(x, 4),
    ],
)
@current_exporter
def test_what_only_the_newer_exporter_knows_is_exported_with_int8_weights(
    function, path, monkeypatch
):
    pytest.importorskip("onnxscript")
    monkeypatch.setattr("lightning_prom.export.onnx.writing._steps_of", lambda *_: None)
    model = ready(nn.Sequential(nn.Conv2d(3, 8, 1), nn.ReLU(), Ending(function)))
    check(model, path, (3, 9, 10))
    arrays = map(onnx.numpy_helper.to_array, onnx.load(path).graph.initializer)
    assert [array.dtype for array in arrays if array.size == 24] == ["int8"]


def test_without_onnxscript_the_older_exporter_gives_the_same(monkeypatch, path, either_way):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    check(small_network(), path, SIZE)


@pytest.mark.parametrize("fixed", [False, True], ids=["own scales", "fixed scales"])
def test_input_factors_are_applied_before_the_rounding(path, fixed, either_way):
    layers = nn.Conv2d(3, 6, 1), nn.ReLU(), nn.Conv2d(6, 6, 3, groups=6), nn.Conv2d(6, 4, 3)
    model, batch = ready(nn.Sequential(*layers), Scheme(terms=3)), torch.randn(20, 3, 6, 6)
    sizes = torch.tensor([1000, 1, 0.001])
    model[0].input_factors.copy_(1 / sizes)
    model[2].input_factors.copy_(torch.linspace(0.5, 2, 6))
    batch *= sizes[:, None, None]
    export_onnx(model, path, (3, 6, 6), calibrate=batch if fixed else None)
    wanted = model(batch)
    assert (run(path, batch) - wanted).norm() < (0.03 if fixed else 0.003) * wanted.norm()


def shapes_of_values(graph):
    values = *graph.input, *graph.value_info, *graph.output
    return {v.name: [axis.dim_value for axis in v.type.tensor_type.shape.dim] for v in values}


@pytest.mark.parametrize("fixed", [False, True], ids=["own scales", "fixed scales"])
def test_a_fixed_batch_gives_every_value_a_fixed_shape_and_the_same_results(path, fixed):
    layers = nn.Conv2d(3, 4, 3), nn.Upsample(scale_factor=2), nn.Conv2d(4, 2, 1), nn.Flatten(2)
    model, batch = ready(nn.Sequential(*layers)), torch.randn(20, 3, 5, 6)
    options = {"calibrate": batch if fixed else None, "activation": "none"}
    graph = onnx.load(export_onnx(model, path, (3, 5, 6), batch_size=2, **options)).graph
    shapes = shapes_of_values(graph)
    assert (shapes["images"], shapes["logits"]) == ([2, 3, 5, 6], [2, 2, 48])
    assert all(all(shapes[node.output[0]]) for node in graph.node)
    free = export_onnx(model, "free.onnx", (3, 5, 6), **options)
    torch.testing.assert_close(run(path, batch[:2]), run(free, batch[:2]))


def test_onnx_runtimes_checker_gives_nnapi_all_of_a_static_file_with_a_fixed_batch(path):
    from onnxruntime.tools.mobile_helpers.usability_checker import check_nnapi_partitions

    def share(**options):
        export_onnx(ready(mobilenet()), path, calibrate=torch.randn(20, *SIZE), **options)
        found = check_nnapi_partitions(onnx.shape_inference.infer_shapes(onnx.load(path)), True)
        return found.num_supported_nodes / found.num_nodes

    assert share() < 0.5 < share(batch_size=1) == 1


def test_symmetric_values_are_int8_around_zero_and_no_int32_is_dequantized(path):
    model, batch = ready(resnet(), Scheme(prelu=True)), torch.randn(20, *SIZE)
    graph = onnx.load(export_onnx(model, path, calibrate=batch, symmetric=True)).graph
    constants = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
    zeros = [constants[n.input[2]] for n in graph.node if n.op_type.endswith("uantizeLinear")]
    assert zeros and all(zero.dtype == "int8" and not zero.any() for zero in zeros)
    assert (run(path, batch) - model(batch)).norm() < 0.05 * model(batch).norm()


def test_the_command_takes_both_options_and_predicts_with_a_fixed_batch(prom, photos):
    facts = {"image_size": 16, "mean": [0] * 3, "std": [1] * 3, "squash": True}
    source = save_packed(small_network(), "own.safetensors", activation="softmax", **facts)
    options = "--calibrate", photos, "--symmetric"
    assert "ONNX graph" in prom("export", source, "free.onnx", *options)[1]
    prom("export", source, "four.onnx", *options, "--batch-size", 4)
    assert input_shape("four.onnx") == [4, 3, 16, 16]
    assert "uint8" not in {
        str(onnx.numpy_helper.to_array(t).dtype) for t in onnx.load("four.onnx").graph.initializer
    }
    said = [prom("predict", name, photos / "val")[1] for name in ("free.onnx", "four.onnx")]
    assert said[0] == said[1] and said[0].count("\n") == 9
    assert "fixed scales" in prom("export", source, "x.onnx", "--symmetric")[2]
    assert "for ONNX" in prom("export", source, "x.safetensors", "--batch-size", 1)[2]


def test_a_packed_file_needs_no_python_class_to_become_onnx(prom, path):
    source, batch = save_packed(small_network(), "own.safetensors"), images(5, *SIZE)
    assert "--input-size" in prom("export", source, path)[2]
    assert prom("export", source, path, "--input-size", *SIZE)[0] == 0
    assert_agrees(run(path, batch), small_network()(batch))


class Unexportable(nn.Module):
    def forward(self, x):
        return torch.special.bessel_j0(x)


@pytest.mark.parametrize(
    ("model", "size", "message"),
    [
        (small_network(), 224, r"must be \(C, H, W\)"),
        (small_network(), (1, 3, 8, 8), r"must be \(C, H, W\)"),
        (small_network(), (3, 0, 8), r"must be \(C, H, W\)"),
        (small_network(), (1, 8, 8), r"cannot take inputs of size \(1, 8, 8\)"),
        (small_network(Unexportable()), SIZE, "(?s)standard ONNX operators.*bessel_j0"),
        (nn.Conv2d(3, 3, 1), SIZE, "no quantized layer"),
    ],
)
def test_a_failure_gives_its_reason_and_keeps_the_earlier_file(model, size, message, path):
    path.write_bytes(b"earlier")
    with pytest.raises(PROMError, match=message):
        export_onnx(model, path, size)
    assert path.read_bytes() == b"earlier"


def test_a_missing_extra_is_named(monkeypatch, path):
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(PROMError, match=r"lightning-prom\[onnx\]"):
        export_onnx(small_network(), path)
