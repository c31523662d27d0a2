"""A float network in int8, as accurate and as fast as ONNX Runtime and OpenVINO's NNCF make it.

OpenVINO and NNCF are imported where they are used, so that the docs' tables need neither.
"""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from torch import nn

from benchmarks.inference import FILES, SIZE, write_peers

FLOAT_FILE = FILES["ONNX Runtime float32"]
Network = Callable[[np.ndarray], np.ndarray]


def accurate_forms(
    network: nn.Module, images: Sequence[np.ndarray], folder: Path
) -> dict[str, tuple[Network, Path]]:
    """By its maker, each form and the file with its weights. The float file stays in the folder."""
    write_peers(network, images, folder)
    onnx, ir = folder / FILES["ONNX Runtime int8"], by_nncf(images, folder, careful=True)
    return {
        "ONNX Runtime, min-max": (in_onnx_runtime(onnx, exact=True), onnx),
        "NNCF, SmoothQuant": (in_openvino(ir), ir.with_suffix(".bin")),
    }


def fast_forms(network: nn.Module, folder: Path) -> dict[str, Network]:
    """Calibrated on noise, since values affect no time. The float file stays in the folder."""
    write_peers(network, images := [torch.randn(SIZE).numpy()], folder)
    return {
        "ONNX Runtime": in_onnx_runtime(folder / FILES["ONNX Runtime int8"]),
        "OpenVINO, ONNX Runtime's file": in_openvino(folder / FILES["OpenVINO int8"]),
        "OpenVINO, NNCF": in_openvino(by_nncf(images, folder, careful=False)),
        "OpenVINO, NNCF with SmoothQuant": in_openvino(by_nncf(images, folder, careful=True)),
    }


def by_nncf(images: Sequence[np.ndarray], folder: Path, careful: bool) -> Path:
    """With NNCF's defaults, or with the settings that kept closest to float on training photos.

    Those use all 8 bits of each weight, so on x86 the sums are exact only with VNNI.
    """
    import nncf
    import openvino
    from nncf.quantization.range_estimator import RangeEstimatorParametersSet

    settings = {
        "model_type": nncf.ModelType.TRANSFORMER,  # the only type that gets SmoothQuant
        "preset": nncf.QuantizationPreset.MIXED,
        "advanced_parameters": nncf.AdvancedQuantizationParameters(
            smooth_quant_alphas=nncf.AdvancedSmoothQuantParameters(convolution=0.5, matmul=-1),
            activations_range_estimator_params=RangeEstimatorParametersSet.MINMAX,
            overflow_fix=nncf.OverflowFix.DISABLE,
        ),
    }
    network = nncf.quantize(
        openvino.convert_model(folder / FLOAT_FILE),  # read_model gives a slower MobileNetV3
        nncf.Dataset([image[None] for image in images]),
        subset_size=len(images),
        **(settings if careful else {}),
    )
    openvino.save_model(network, path := folder / f"{'careful' if careful else 'default'}.xml")
    return path


def in_onnx_runtime(path: Path, exact: bool = False) -> Network:
    """On x86 without VNNI the fastest int8 kernels let sums saturate, which `exact` forbids."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.add_session_config_entry("session.x64quantprecision", str(int(exact)))
    session = onnxruntime.InferenceSession(path, options)
    return lambda images: session.run(None, {"images": images})[0]


def in_openvino(path: Path) -> Network:
    import openvino

    settings = {"INFERENCE_NUM_THREADS": 1, "INFERENCE_PRECISION_HINT": "f32"}
    network = openvino.convert_model(path) if path.suffix == ".onnx" else path
    request = openvino.Core().compile_model(network, "CPU", settings).create_infer_request()
    return lambda images: request.infer([images], share_inputs=True)[0]
