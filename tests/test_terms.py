"""Weights of several ternary terms, from the rounding rule to each interface."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader

import zoo
from lightning_prom import (
    ImageClassifier,
    PROMCallback,
    PROMError,
    Scheme,
    convert,
    distill,
    estimate_cost,
    export_onnx,
    load_packed,
    save_packed,
    warm_start,
)
from lightning_prom.conversion import scheme_of
from lightning_prom.export.engine import Engine
from lightning_prom.layers import quantized_layers
from lightning_prom.models.latent import latent_weights, spread
from lightning_prom.ptq.inheritance import inherit
from lightning_prom.ptq.solvers import gptq
from lightning_prom.quantizers import Rule, rounded
from lightning_prom.runtime import Model, container
from lightning_prom.runtime.trits import Trits, pack_terms
from lightning_prom.training.distillation import run as distillation
from tests import relatives
from tests.export import test_c_folder as c_folder
from tests.export.engine import test_kernels as kernels
from tests.export.engine.support import KERNELS, assert_agrees, images, ready
from tests.support import (
    QUICK_FIT,
    SMALLEST,
    TinyNet,
    UserModule,
    dataset,
    loader,
    rules,
    trained,
    trainer,
    write_photos,
)
from tests.training.distillation.support import QUIET
from tests.zoo.test_card import card_for
from zoo.cli.fit import read_settings

LARGEST = {1: 1, 2: 4, 3: 13}
RULES = {1: Rule.TERNARY, 2: Rule.TWO_TERMS, 3: Rule.THREE_TERMS}
MIXED = {"*": 2, "features.9": 3}
FACTS = {"image_size": 8, "mean": [0.5] * 3, "std": [0.25] * 3, "squash": True, "labels": [*"abc"]}

any_terms, several_terms = st.sampled_from([1, 2, 3]), st.sampled_from([2, 3])


@st.composite
def weights(draw):
    """With heavy tails, at any size, and with one output that is all zeros."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**16)))
    values = torch.randn(draw(st.integers(2, 6)), draw(st.integers(1, 70)), generator=generator)
    values[0] = 0
    return values ** draw(st.sampled_from([1, 3])) * 10.0 ** draw(st.integers(-7, 4))


def terms_of(model):
    return [layer.rule.terms for _, layer in quantized_layers(model) if layer.rule.is_ternary]


def test_stored_rules_keep_their_places():
    assert [*map(str, Rule)] == [
        *("int8", "ternary", "ternary-per-tensor", "ternary-2-terms", "ternary-3-terms")
    ]


@given(weights(), several_terms)
def test_each_weight_gets_the_nearest_code_and_the_gradient_passes(weight, terms):
    codes, scale = RULES[terms].quantize(weight)
    assert torch.equal(codes, codes.round())
    assert codes.abs().max() <= LARGEST[terms]
    assert ((codes - weight / scale).abs() <= 0.5001).all()
    torch.testing.assert_close(scale * LARGEST[terms], weight.abs().amax(1, True).clamp(min=1e-5))
    rounded(weight.requires_grad_(), RULES[terms].quantize).backward(codes)
    assert torch.equal(weight.grad, codes)


@given(weights(), several_terms)
def test_latent_weights_give_exactly_the_same_codes_and_scales(weight, terms):
    rule = RULES[terms]
    codes, scale = rule.quantize(weight)
    latent = latent_weights(codes, scale, rule)
    for again in map(rule.quantize, (latent, spread(latent, rule))):
        assert torch.equal(again[0], codes)
        assert torch.equal(again[1], scale)


@given(st.integers(0, 2**16), st.integers(1, 70), several_terms)
def test_fitted_codes_survive_the_rule(seed, inputs, terms):
    torch.manual_seed(seed)
    samples = torch.randn(200, inputs) @ torch.randn(inputs, inputs) + torch.randn(200, inputs)
    fit = gptq(torch.randn(1, 9, inputs), samples.T.cov().view(1, inputs, -1), True, LARGEST[terms])
    codes, scale = (tensor[0] for tensor in fit)
    again = RULES[terms].quantize(latent_weights(codes, scale, RULES[terms]))
    assert torch.equal(again[0], codes)
    torch.testing.assert_close(again[1], scale, rtol=2e-7, atol=0)


@given(st.data(), any_terms, st.integers(1, 40))
def test_each_term_is_packed_five_to_a_byte(data, terms, count):
    codes = data.draw(kernels.whole_numbers((count,), LARGEST[terms])).astype(np.int8)
    packed, each = pack_terms(codes, terms), -(-count // 5)
    assert packed.shape == (terms * each,)
    for i, code in enumerate(codes):
        trits = [int(packed[k * each + i // 5]) // 3 ** (i % 5) % 3 - 1 for k in range(terms)]
        assert code == sum(3**k * trit for k, trit in enumerate(trits))
    np.testing.assert_array_equal(Trits(packed, (count,), terms), codes)
    with pytest.raises(PROMError, match="bytes"):
        Trits(packed, (count,), terms + 1)


@pytest.mark.parametrize("terms", [1, 2, 3])
@pytest.mark.parametrize("name", KERNELS)
@settings(max_examples=30)
@given(data=st.data())
def test_sums_are_exact_in_every_set_of_kernels(name, terms, data):
    """The long ones overflow 16 bits many times, and stay below 2²⁴, so float32 holds them."""
    inputs = data.draw(st.sampled_from([1, 3, 4, 21, 259, 1030, 9000]))
    outputs, width = data.draw(st.integers(1, 35)), data.draw(st.integers(1, 9))
    codes = data.draw(kernels.whole_numbers((outputs, inputs, 1, 1), LARGEST[terms]))
    image = data.draw(kernels.whole_numbers((inputs, 2, width), 127))
    stored = Trits(pack_terms(codes, terms), codes.shape, terms)
    for slope, peaks in ((1, {}), (1, {"copy": 127}), (0, {"copy": 127})):
        copy = kernels.identity(inputs, "image", slope=slope)
        ops = {"copy": copy, "sums": kernels.layer(stored, 1, "copy")}
        expected = np.einsum("oc,chw->ohw", codes[:, :, 0, 0], np.maximum(image, slope * image))
        np.testing.assert_array_equal(kernels.run(name, ops, image, **peaks), expected)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [(3, [3, 3]), (MIXED, [2, 3]), ({"*.9": 2}, [1, 2]), ({"features": 3, "*.3": 1}, [1, 3])],
)
def test_terms_go_to_the_ternary_layers_and_are_read_back(terms, expected):
    model = convert(TinyNet(), Scheme(terms=terms))
    assert terms_of(model) == expected
    assert [*rules(model).values()].count("int8") == 3
    assert rules(convert(TinyNet(), scheme_of(model))) == rules(model)
    with pytest.raises(PROMError, match="already converted"):
        convert(model, Scheme())
    with pytest.raises(PROMError, match="terms in the state dict"):
        convert(TinyNet()).load_state_dict(model.state_dict())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"terms": bad}, "1, 2 or 3") for bad in (0, 4, 2.0, True, "2", [2], {"*": 4}, {1: 2})),
        ({"terms": 2, "per_channel": False}, "scale for each output"),
        ({"terms": {"fetures": 2}}, "matches no module"),
        ({"terms": {"classifier": 2}}, "matches no ternary layer"),
    ],
)
def test_wrong_terms_are_refused(options, message):
    with pytest.raises(PROMError, match=message):
        convert(TinyNet(), Scheme(**options))


def test_a_compiled_layer_rounds_alike():
    model, batch = convert(nn.Conv2d(8, 4, 1), Scheme(terms=2)), images(2, 8, 3, 3)
    assert torch.equal(torch.compile(model, backend="eager", fullgraph=True)(batch), model(batch))


def test_the_callback_trains_and_logs_the_shares_of_all_terms(capsys):
    module, run = UserModule(), trainer(PROMCallback(Scheme(terms=MIXED)), log_every_n_steps=1)
    run.fit(module, loader(64))
    inputs, labels = dataset(64)[:]
    assert (module.eval()(inputs).argmax(1) == labels).float().mean() > 0.9
    assert terms_of(module) == [2, 3]
    assert "ternary layers with 3 terms a weight: 1" in capsys.readouterr().out
    zeros = {4: 0, 3: 1, 2: 0, 1: 1, 0: 2}  # among the two terms of a code of each size
    codes = module.net.features[3].quantized_weight()[0].abs().flatten().tolist()
    share = np.mean([zeros[code] for code in codes]) / 2
    logged = run.callback_metrics["prom/layers/net.features.3/zero"]
    assert float(logged) == pytest.approx(share)
    row = estimate_cost(module.net, (3, 8, 8)).layers[1]
    assert row.shares[1] == pytest.approx(share)


def test_a_checkpoint_brings_its_terms():
    module, run = ImageClassifier(TinyNet()), trainer(PROMCallback(Scheme(terms=MIXED)))
    run.fit(module, loader())
    run.save_checkpoint("last.ckpt")
    loaded = ImageClassifier.load_from_checkpoint("last.ckpt", model=TinyNet())
    assert terms_of(loaded) == [2, 3]
    assert torch.equal(loaded.eval()(dataset()[:][0]), module.eval()(dataset()[:][0]))


@pytest.fixture(scope="module")
def teacher():
    torch.manual_seed(0)
    return relatives.taught(relatives.regnet())


def test_each_term_brings_the_warm_start_closer(teacher):
    def error(terms):
        student = relatives.regnet()
        student.load_state_dict(teacher.state_dict())
        batches = [relatives.pictures(128, size=16)]
        warm_start(student, batches, Scheme(terms=terms), progress=False)
        return relatives.error(student, teacher, relatives.pictures(64, seed=9, size=16))

    one, two, three = map(error, (1, 2, 3))
    assert three < 0.75 * two < 0.5 * one


def distilled(teacher, student=None, steps=12, **options):
    photos = DataLoader(relatives.pictures(200, size=16), 16)
    return distill(teacher, photos, student, steps=steps, **QUIET, **options)


def test_each_term_brings_the_trained_student_closer(teacher, monkeypatch):
    monkeypatch.setattr(distillation, "better_than_trained", lambda *_: None)
    students = [distilled(teacher, terms=terms) for terms in (1, 2, 3)]
    assert [{*terms_of(student)} for student in students] == [{1}, {2}, {3}]
    pictures = relatives.pictures(64, seed=9, size=16)
    one, two, three = (relatives.error(student, teacher, pictures) for student in students)
    assert three < two < one


@pytest.mark.parametrize(
    "student",
    [
        lambda: relatives.regnet((32, 64)),
        lambda: relatives.regnet((8, 16), (1, 1)),
        lambda: TinyNet(5),
        lambda: trained(TinyNet(5)),
    ],
    ids=["wider", "smaller", "random", "trained"],
)
def test_any_student_gets_the_terms(teacher, student):
    assert {*terms_of(distilled(teacher, student(), steps=2, terms=2))} == {2}


def test_a_ternary_start_keeps_its_terms_and_refuses_others(teacher):
    student = distilled(teacher, steps=2, terms=3)
    assert {*terms_of(distilled(teacher, student, steps=2))} == {3}
    heir = inherit(student, relatives.regnet(depths=(2, 2)))
    assert {*terms_of(heir)} == {3}
    assert relatives.error(heir, student) < 0.05
    for networks in ((teacher, student), (student, None), (student, relatives.regnet())):
        with pytest.raises(PROMError, match="other terms"):
            distilled(*networks, terms=2)


@pytest.mark.parametrize("terms", [2, 3])
def test_each_term_is_priced_as_one_more_ternary_layer(terms):
    one, more = (estimate_cost(convert(TinyNet(), Scheme(terms=n)), (3, 8, 8)) for n in (1, terms))
    for old, new in zip(one.layers, more.layers, strict=True):
        times = terms if old.format == "ternary" else 1
        assert (new.size_bytes, new.additions) == (times * old.size_bytes, times * old.additions)
        assert new.multiplications == old.multiplications
        assert new.energy_uj_7nm == pytest.approx(times * old.energy_uj_7nm)
    assert more.priced_as("int8") == one.priced_as("int8")


def test_skipping_zeros_skips_those_of_each_term():
    layer = convert(nn.Conv2d(4, 1, 1), Scheme(terms=2))
    layer.weight.data = torch.tensor([4.0, 3, 2, 0]).view(1, 4, 1, 1)  # t0 has 2 and t1 has 3
    assert estimate_cost(layer, (4, 5, 1)).energy_uj_skipping_zeros(7) == 5 * (1 + 2) * 7 / 1e9


def network(terms=MIXED):
    model = TinyNet()
    return trained(convert(model, Scheme(terms=terms))).requires_grad_(False)


@pytest.mark.parametrize(("terms", "version"), [(1, 3), (2, 4), (3, 4), ({"*.9": 3}, 4)])
def test_a_packed_file_gives_the_network_back(terms, version):
    model, batch = network(terms), dataset(9)[:][0].clamp(-2, 2)
    file = container.read(save_packed(model, "model.safetensors", **FACTS))
    assert file.metadata["format_version"] == version
    assert ("terms" in file.metadata["scheme"]) == (version == 4)
    assert file.array("features.9.codes").shape == (terms_of(model)[1] * 39,)  # of 192 weights
    loaded = load_packed("model.safetensors", TinyNet())
    assert scheme_of(loaded) == scheme_of(model)
    torch.testing.assert_close(loaded(batch), model(batch))
    assert_agrees(torch.from_numpy(Model("model.safetensors")(batch.numpy())), model(batch))
    assert_agrees(Engine(model)(batch), model(batch))


def test_grouped_and_linear_layers_take_terms_too():
    model = ready(TinyNet(), Scheme(terms=3, ternary_grouped=True, ternary_linear=["classifier"]))
    assert terms_of(model) == [3] * 4
    assert_agrees(Engine(model)(batch := images(9, 3, 8, 8)), model(batch))


def test_fixed_scales_and_both_onnx_forms_agree_with_the_network():
    model, batch = network(), dataset(200)[:][0]
    wanted = model(batch)

    def in_onnx(**options):
        session = onnxruntime.InferenceSession(export_onnx(model, "m.onnx", **FACTS, **options))
        Path("m.onnx").unlink()
        return session.run(None, {"images": batch.numpy()})[0]

    assert_agrees(torch.from_numpy(in_onnx()), wanted)
    path = save_packed(model, "model.safetensors", calibrate=batch, **FACTS)
    assert container.read(path).metadata["format_version"] == 4
    # Fixed scales move this small network's logits by about a tenth, also with one term.
    for logits in (Model(path)(batch.numpy()), in_onnx(calibrate=batch)):
        assert (torch.from_numpy(logits) - wanted).norm() < 0.15 * (wanted - wanted.mean(0)).norm()


def test_the_commands_describe_price_and_export_a_file(prom):
    model = network()
    path = save_packed(model, "model.safetensors", activation="softmax", **FACTS)
    assert "up to 3 a weight" in prom("info", path)[1]
    cost = json.loads(prom("cost", path, "--format", "json")[1])
    cost = {key: value for key, value in cost.items() if not key.startswith(("flash", "ram"))}
    assert cost == {"model": str(path), **estimate_cost(model, (3, 8, 8)).to_dict()}
    assert "up to 3 terms" in prom("cost", path)[1]
    assert cost["layers"][1]["format"] == "ternary-2-terms"
    assert prom("export", path, "c", "--format", "c")[0] == 0
    c_folder.keep_only_the_portable_kernels("c")
    c_folder.make()
    c_folder.assert_example_agrees(Model(path), "ppm")


def test_the_card_says_that_terms_are_not_the_papers():
    assert "3 ternary terms, which is lightning-prom's ext" in card_for(Scheme(terms=MIXED)).text
    assert "ternary terms" not in card_for().text


def test_prom_fit_takes_terms_by_layer_and_resumes_with_them(prom, photos):
    terms = ("--terms", '{"*": 2, "features.1": 3}')
    fit = ("fit", "--model", SMALLEST, "--data", photos, *QUICK_FIT, "--out", "run")
    assert prom(*fit, *terms)[::2] == (0, "")
    assert prom("fit", "--resume", "run", "--epochs", 2)[0] == 0
    assert prom("export", "run", "model.safetensors")[0] == 0
    assert terms_of(zoo.load("model.safetensors"))[:3] == [3, 2, 2]
    assert read_settings(["--terms", "2"])[0].scheme.terms == 2

    again = ("fit", "--weights", "model.safetensors", "--data", photos, *QUICK_FIT)
    assert "another Scheme" in prom(*again, "--terms", 1)[2]
    assert "Leave out --float or --terms" in prom(*fit[:-2], "--float", "--terms", 2)[2]
    assert prom(*again, "--out", "again")[0] == 0
    assert terms_of(zoo.load("again"))[:3] == [3, 2, 2]


def test_prom_distill_takes_terms(prom):
    source = ("--teacher", "prom-mobilenetv2-1.5:tinyimagenet", "--model", "prom-regnetx-400mf")
    photos = ("--data", write_photos(Path("photos"), 14), "--only-covered-classes")
    quick = ("--image-size", 32, "--batch-size", 4, "--steps", 1, "--out", "run")
    assert prom("distill", *source, *photos, *quick, "--terms", 2)[0] == 0
    assert {*terms_of(zoo.load("run/model.safetensors"))} == {2}
