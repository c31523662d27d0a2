"""The engine as its callers see it: batches, threads, bad input and a missing library."""

import copy
import gc
import importlib.util
import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from lightning_prom import PROMError, PROMWarning
from lightning_prom.export.engine import Engine
from lightning_prom.runtime import native
from tests.export.engine.support import KERNELS, assert_agrees, images, ready, small_network

BATCH = images(5, 3, 17, 22)
every_kernel = pytest.mark.parametrize("kernels", KERNELS)


def test_the_library_is_built_and_the_fastest_kernels_are_the_default():
    names = list(native.available_kernels())
    assert names[-1] == "portable"
    assert Engine(small_network()).kernels == names[0]


@every_kernel
def test_one_engine_takes_any_size_and_batch(kernels):
    model = small_network()
    engine = Engine(model, kernels=kernels)
    for shape in [(3, 3, 3, 3), (4, 3, 70, 41), (7, 3, 5, 30), (3, 3, 3, 3)]:
        assert_agrees(engine(images(*shape)), model(images(*shape)))


@pytest.mark.parametrize("threads", [1, 2, 8])
def test_an_image_gives_the_same_bits_alone_and_in_a_batch(threads):
    engine = Engine(small_network(), threads)
    assert torch.equal(engine(BATCH), torch.cat([engine(image[None]) for image in BATCH]))


def test_threads_can_share_an_engine():
    engine = Engine(small_network(), threads=2)
    batches = [images(2, 3, side, side) for side in range(40, 120, 10)] * 8
    expected = [engine(batch) for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(engine, batches), expected))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_an_engine_that_has_used_its_threads_works_in_a_forked_process():
    engine = Engine(small_network(), threads=2)
    expected = engine(BATCH).tolist()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(engine(BATCH).tolist() != expected), daemon=True
    )
    child.start()
    child.join(timeout=60)
    assert child.exitcode == 0


def test_the_engine_and_the_model_are_independent():
    model = small_network(nn.LayerNorm(7))
    expected, state = model(BATCH), copy.deepcopy(model.state_dict())
    engine = Engine(model.train())
    assert all(module.training for module in model.modules())
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    for parameter in model.parameters():
        parameter.zero_()
    del model
    gc.collect()
    assert_agrees(engine(BATCH), expected)


def test_inputs_and_earlier_outputs_are_left_alone():
    engine, batch = Engine(ready(nn.Conv2d(3, 3, 3, padding=1, groups=3))), BATCH.clone()
    first = engine(batch)
    kept = first.clone()
    engine(-batch)
    assert torch.equal(batch, BATCH)
    assert torch.equal(first, kept)


@pytest.mark.parametrize(
    "batch",
    [
        BATCH.half(),
        BATCH.bfloat16(),
        BATCH.double(),
        BATCH.to(memory_format=torch.channels_last),
        BATCH[:, :, ::2, 1:],
        BATCH[:, :1].expand(-1, 3, -1, -1),
        BATCH.clone().requires_grad_(),
        torch.zeros_like(BATCH),
    ],
)
def test_any_floating_point_tensor_is_taken(batch):
    model = small_network()
    assert_agrees(Engine(model)(batch), model(batch.detach().float().contiguous()))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_a_model_of_any_precision_runs_in_float32(dtype):
    model = small_network().to(dtype)
    assert_agrees(Engine(model)(BATCH), model.float()(BATCH))


def test_autocast_does_not_reach_the_parts_in_pytorch():
    model = small_network().append(nn.Linear(7, 3))  # which stays float
    engine = Engine(model)
    with torch.autocast("cpu"):
        logits = engine(BATCH)
    assert_agrees(logits, model(BATCH))


@every_kernel
@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
def test_a_non_finite_image_gets_nan_and_spares_the_others(kernels, poison):
    engine, batch = Engine(small_network(), kernels=kernels), BATCH.clone()
    batch[0, -1, -1, -1] = poison
    logits = engine(batch)
    assert logits[0].isnan().all()
    assert torch.equal(logits[1:], engine(BATCH[1:]))


@every_kernel
def test_a_diverged_model_gives_nan_as_in_pytorch(kernels):
    model = small_network()
    model[1].running_mean[3] = torch.nan
    assert model(BATCH).isnan().all()
    assert Engine(model, kernels=kernels)(BATCH).isnan().all()


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (BATCH.numpy(), "torch.Tensor of images, not a ndarray"),
        (BATCH.to(torch.uint8), "floating-point images, not torch.uint8"),
        (BATCH[0], r"pass image\[None\]"),
        (BATCH[:0], "is empty"),
        (BATCH[:, :, :0], "is empty"),
        (BATCH.movedim(1, -1), r"'0' takes 3 channels, but got an input of shape \(17, 22, 3\)"),
        (BATCH[:, :, :2], "'0' got 2×22 pixels, which is too small"),
    ],
)
def test_bad_images_get_a_reason_and_do_no_harm(batch, message):
    model = small_network()
    engine = Engine(model, threads=2)
    with pytest.raises(PROMError, match=message):
        engine(batch)
    assert_agrees(engine(BATCH), model(BATCH))


@pytest.mark.parametrize("padding", [2**15, 2**31, 2**40])
def test_a_size_beyond_the_kernels_range_is_refused(padding):
    with pytest.raises(PROMError, match="too large"):
        Engine(ready(nn.Conv2d(3, 4, 1, padding=padding)))(BATCH)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "model.safetensors"}, "load_packed"),
        ({"model": nn.Conv2d(3, 3, 1)}, "no quantized layer"),
        ({"threads": 0}, "positive whole number, not 0"),
        ({"threads": 1.5}, "positive whole number, not 1.5"),
        ({"kernels": "avx9"}, "no 'avx9' kernels for this CPU. Choose from .*portable"),
    ],
)
def test_bad_arguments_get_a_reason(arguments, message):
    with pytest.raises(PROMError, match=message):
        Engine(**{"model": small_network(), **arguments})


def test_a_copy_is_refused_since_it_would_share_c_memory():
    with pytest.raises(PROMError, match="Build another"):
        copy.deepcopy(Engine(small_network()))


def test_without_the_library_pytorch_runs_after_one_warning(monkeypatch):
    model, find_spec = small_network(), importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util,
        "find_spec",
        lambda name, *rest: None if name.endswith("._native") else find_spec(name, *rest),
    )
    native.library.cache_clear()
    with pytest.warns(PROMWarning, match="Install GCC 9 or later, or Clang") as caught:
        engine = Engine(model)
        assert torch.equal(engine(BATCH), model(BATCH))
    assert len(caught) == 1
    assert (engine.kernels, engine.in_pytorch) == (None, ("Sequential",))
    with pytest.raises(PROMError, match="were not built"):
        Engine(model, kernels="portable")
