"""Trained float weights get the same warm start, however and whenever they were converted."""

import copy
import pickle
import re

import pytest
import torch
from timm.utils import ModelEmaV3
from torch import nn

import lightning_prom
from lightning_prom import (
    ImageClassifier,
    PROMCallback,
    PROMError,
    Scheme,
    convert,
    load_packed,
    save_packed,
)
from lightning_prom.conversion.inspection import forget_float_weights
from tests.support import (
    AtFirstBatch,
    TinyNet,
    UserModule,
    loader,
    rules,
    same_state,
    trained,
    trainer,
)

pytestmark = pytest.mark.filterwarnings("ignore:Found .* in eval mode")


def at_first_batch(module, *callbacks, scheme=None):
    first = AtFirstBatch()
    trainer(PROMCallback(scheme), *callbacks, first, max_epochs=1).fit(module, loader(64, 16))
    return first.module


@pytest.fixture(scope="module")
def original():
    torch.manual_seed(0)
    network = TinyNet()
    network.features[1].weight.data *= 5  # so that ReLU6 clips
    return trained(network)


@pytest.fixture(scope="module")
def fitted(original):
    network = at_first_batch(UserModule(copy.deepcopy(original))).net
    assert not torch.equal(network.features[3].weight, original.features[3].weight)
    return network


def loaded_afterwards(network):
    module = convert(UserModule())
    module.net.load_state_dict(network.state_dict())
    return module


def validated_elsewhere(network):
    module = UserModule(network)
    trainer(PROMCallback()).validate(module, loader(), verbose=False)
    return module


def through_a_file(network):
    torch.save(convert(UserModule(network)).state_dict(), "state.pt")
    module = convert(UserModule())
    module.load_state_dict(torch.load("state.pt", weights_only=True))
    return module


def tried_out(network):
    module = convert(UserModule(network))
    module(torch.ones(2, 3, 8, 8)).sum().backward()
    return module


@pytest.mark.parametrize(
    "prepare",
    [
        lambda network: convert(UserModule(network)),
        lambda network: pickle.loads(pickle.dumps(UserModule(convert(network)))),
        loaded_afterwards,
        validated_elsewhere,
        through_a_file,
        tried_out,
    ],
)
def test_the_fit_is_the_one_that_the_callback_alone_gives(original, fitted, prepare):
    assert same_state(at_first_batch(prepare(copy.deepcopy(original))).net, fitted)


def test_the_classifier_needs_no_callback_for_it(original, fitted):
    class Noting(ImageClassifier):
        def on_train_batch_start(self, *_):
            assert same_state(self.model, fitted)
            seen.append(self.global_step)

    seen = []
    trainer(max_steps=1).fit(Noting(convert(copy.deepcopy(original))), loader(64, 16))
    assert seen == [0]


def by_the_callback(network):
    network.features.requires_grad_(False)  # so that no ternary weight changes
    trainer(PROMCallback(warm_start=False), max_steps=1).fit(UserModule(network), loader())
    return network.requires_grad_()


def without_the_callback(network):
    trainer().fit(UserModule(convert(network).train()), loader())
    return network


def packed(network):
    forget_float_weights(convert(network))
    return load_packed(save_packed(network, "packed"), copy.deepcopy(network))


@pytest.mark.parametrize("train", [by_the_callback, without_the_callback, packed])
def test_a_ternary_network_starts_as_it_is_also_from_its_state_dict(original, train):
    network, again = train(copy.deepcopy(original)), convert(copy.deepcopy(original))
    again.load_state_dict(network.state_dict())
    for each in (network, again):
        begun = at_first_batch(UserModule(copy.deepcopy(each))).net
        pairs = zip(begun.parameters(), each.parameters(), strict=True)
        assert all(torch.equal(ours, theirs) for ours, theirs in pairs if ours.ndim > 1)
        images = next(iter(loader(16, 16)))[0]  # the norms only restate what they do
        torch.testing.assert_close(begun(images), each.eval()(images), atol=1e-3, rtol=0)


def test_only_the_float_part_of_a_network_is_fitted(original):
    stem = nn.Sequential(nn.Conv2d(3, 3, 1), nn.BatchNorm2d(3))
    network = nn.Sequential(trained(convert(stem)), copy.deepcopy(original))
    before = copy.deepcopy(network)
    after = at_first_batch(UserModule(network)).net
    assert torch.equal(after[0][0].weight, before[0][0].weight)
    assert not torch.equal(after[1].features[3].weight, original.features[3].weight)


@pytest.mark.parametrize(
    "scheme",
    [Scheme(exclude=["features.3", "classifier"]), Scheme(prelu=False), Scheme(exclude=["*.5"])],
)
def test_a_state_dict_of_another_scheme_is_refused_with_a_scheme_that_works(scheme):
    module = UserModule()
    trainer(PROMCallback(scheme), max_steps=1).fit(module, loader())
    with pytest.raises(PROMError) as error:
        convert(UserModule()).load_state_dict(module.state_dict())
    advised = eval(re.search(r"Scheme\(.*\)", str(error.value))[0])
    for each in (scheme, advised):
        again = convert(UserModule(), each)
        again.load_state_dict(module.state_dict())
        assert repr(again) == repr(module)


class Averaging(UserModule):
    def __init__(self, network, name="ema"):
        super().__init__(network)
        self.name = name
        self.add_module(name, copy.deepcopy(network).requires_grad_(False))

    @torch.no_grad()
    def on_train_batch_end(self, *_):
        average = dict(getattr(self, self.name).named_parameters())
        for name, parameter in average.items():
            parameter.lerp_(self.net.get_parameter(name), 0.1)


class AveragingWithTimm(UserModule):
    def __init__(self, network):
        super().__init__(network)
        self.smooth = ModelEmaV3(network, decay=0.9)

    def on_train_batch_end(self, *_):
        self.smooth.update(self.net)


@pytest.mark.parametrize("converted", [False, True])
def test_a_moving_average_follows_the_conversion_and_the_warm_start(original, fitted, converted):
    for kind, name in ((Averaging, "ema"), (AveragingWithTimm, "smooth.module")):
        module = kind(copy.deepcopy(original))
        first = at_first_batch(convert(module) if converted else module)
        assert same_state(first.get_submodule(name), fitted)
        assert same_state(first.net, fitted)


class Shadow:
    def __init__(self, tensors):
        self.state = {"values": [tensor.detach().clone() for tensor in tensors]}


@pytest.mark.parametrize("hook", ["on_fit_start", "on_train_start"])
def test_plain_copies_of_the_weights_start_from_the_fitted_ones(original, fitted, hook):
    def make_copies(self):
        self.listed = [p.detach().clone() for p in self.net.parameters()]
        self.by_name = {key: t.double() for key, t in self.net.state_dict().items()}
        self.helper = Shadow([*self.net.parameters(), *self.net.buffers()])
        self.flat = nn.utils.parameters_to_vector(self.parameters()).detach()
        self.zeros = [torch.zeros_like(p) for p in self.net.parameters()]

    module = type("Copying", (UserModule,), {hook: make_copies})(copy.deepcopy(original))
    module.float_weights = copy.deepcopy(original.state_dict())
    at_first_batch(module)
    exact = {"rtol": 0, "atol": 0, "check_dtype": False}
    torch.testing.assert_close(module.listed, [*fitted.parameters()], **exact)
    torch.testing.assert_close(module.by_name, dict(fitted.state_dict()), **exact)
    assert torch.equal(module.flat, nn.utils.parameters_to_vector(fitted.parameters()))
    everything = [*fitted.parameters(), *fitted.buffers()]
    torch.testing.assert_close(module.helper.state["values"], everything, **exact)
    torch.testing.assert_close(module.float_weights, original.state_dict(), **exact)
    assert not any(tensor.any() for tensor in module.zeros)


def test_a_list_from_the_constructor_follows_if_it_is_named_as_an_average(original, fitted):
    module = convert(UserModule(copy.deepcopy(original)))
    module.ema = [p.detach().clone() for p in module.parameters()]
    at_first_batch(module)
    torch.testing.assert_close(module.ema, [*fitted.parameters()], rtol=0, atol=0)


def test_the_advised_line_converts_the_average_as_the_callback_did(original):
    module = AveragingWithTimm(copy.deepcopy(original))
    at_first_batch(module, scheme=Scheme(exclude=["features.3"]))
    [line] = re.findall("add `(.*?)`", " ".join(module.state_dict()))
    again = AveragingWithTimm(TinyNet())
    eval(line, {"lightning_prom": lightning_prom, "self": again})
    assert rules(again) == rules(module)
    assert "smooth.module.features.3" not in rules(again)


def test_a_float_copy_may_teach_but_must_not_change_unasked(original):
    with pytest.raises(PROMError, match="call it 'teacher_ema'"):
        at_first_batch(Averaging(copy.deepcopy(original), "teacher"))
    module = Averaging(copy.deepcopy(original), "teacher")
    at_first_batch(module, scheme=Scheme(exclude=["teacher"]))
    assert not rules(module.teacher)


def test_a_frozen_teacher_that_the_user_converted_is_fitted_too(original, fitted):
    class Taught(UserModule):
        def training_step(self, batch, _):
            return (self.net(batch[0]) - self.teacher(batch[0])).square().mean()

    module = Taught()
    module.teacher = copy.deepcopy(original).requires_grad_(False)
    assert same_state(at_first_batch(convert(module)).teacher, fitted)
