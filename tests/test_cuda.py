"""The fused rounding of a GPU, here compiled for the CPU."""

import shutil

import numpy as np
import pytest
import torch
from torch._inductor import metrics
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_prom import PROMWarning, cuda
from lightning_prom.quantizers import int8, rounded

needs_a_compiler = pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs g++")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr("lightning_prom.quantizers.fuses", lambda values: True)


def by_numpy(values):
    rows = values.float().reshape(len(values), -1).numpy()
    peak = np.maximum(np.abs(rows).max(1, keepdims=True), np.float32(1e-5))
    result = np.rint(rows * (np.float32(127) / peak)) * (peak / np.float32(127))
    return torch.from_numpy(result).view(values.shape).to(values.dtype)


def maps(dtype):
    wide = (torch.randn(4, 24, 9, 7) * torch.tensor([0, 1e-7, 1, 300]).view(4, 1, 1, 1)).to(dtype)
    ties = (torch.arange(-254, 255) / 2).repeat(3, 1).to(dtype)
    last = wide.contiguous(memory_format=torch.channels_last)
    return [wide, last, last[:, 5:17], last[..., :1, :1], wide[:, :, 0], ties]


class Traffic(TorchDispatchMode):
    """The bytes that plain operations read and write."""

    bytes = 0

    def __torch_dispatch__(self, func, types, args, kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.bytes += sum(t.nbytes for t in (*args, result) if isinstance(t, torch.Tensor))
        return result


@needs_a_compiler
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_fused_rounding_gives_the_plain_values_layout_and_gradient(dtype, monkeypatch):
    inputs = [values.requires_grad_() for values in maps(dtype)]
    plain = [rounded(values, int8) for values in inputs]
    monkeypatch.setattr("lightning_prom.quantizers.fuses", lambda values: True)
    for values, wanted in zip(inputs, plain, strict=True):
        fused, grad = rounded(values, int8), torch.randn_like(values)
        assert torch.equal(fused, wanted) and torch.equal(fused, by_numpy(values.detach()))
        assert (fused.stride(1) == 1) == (wanted.stride(1) == 1)
        assert torch.equal(torch.autograd.grad(fused, values, grad)[0], grad)


@needs_a_compiler
def test_one_kernel_rounds_maps_of_every_size(as_on_a_gpu):
    torch.compiler.reset()
    metrics.reset()
    for shape in [(8, 3, 16, 16), (8, 40, 5, 5), (5, 96, 2, 2), (8, 100), (3, 6, 50)]:
        rounded(torch.randn(shape), int8)
    assert metrics.generated_kernel_count == 1


def test_only_two_reductions_pass_over_a_map_beside_that_kernel(as_on_a_gpu, monkeypatch):
    values = torch.randn(8, 32, 28, 28).bfloat16().contiguous(memory_format=torch.channels_last)
    monkeypatch.setattr("lightning_prom.quantizers._round_trip", lambda rows, *_: rows)
    with Traffic() as traffic:
        rounded(values, int8)
    assert traffic.bytes == pytest.approx(2 * values.nbytes, rel=0.01)


def test_without_a_compiler_the_function_runs_as_written_after_one_warning(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("Cannot find a working triton installation.\nMore")

    monkeypatch.setattr(torch, "compile", lambda *_, **__: fail)
    double, values = cuda.Fused(lambda x: 2 * x), torch.ones(2, 2)
    with pytest.warns(PROMWarning, match="slower.*triton installation.$"):
        assert double(values).sum() == 8
    assert double(values).sum() == 8


def test_a_lack_of_memory_is_not_taken_for_a_lack_of_a_compiler(monkeypatch):
    def run_out(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(torch, "compile", lambda *_, **__: run_out)
    with pytest.raises(torch.OutOfMemoryError):
        cuda.Fused(lambda x: x)(torch.ones(2, 2))
