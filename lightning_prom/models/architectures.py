"""Networks by name: the zoo's variants, and any classifier of torchvision or timm."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from importlib import import_module  # for timm, which takes a second to import
from typing import Any

import torch
import torchvision
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lightning_prom.conversion import Scheme, apply_scheme, scheme_of
from lightning_prom.conversion.inspection import forget_float_weights, wholly_uncompiled
from lightning_prom.errors import PROMError, check_choice, check_number
from lightning_prom.layers import LAYERS
from lightning_prom.models.structure import same_structure
from lightning_prom.models.variants import BUILDERS, Builder

_FAMILIES = {"MobileNetV2": "prom-mobilenetv2", "RegNet": "prom-regnetx", "ResNet": "prom-resnext"}
_BUILT_AS = "_prom_architecture"


def build(name: str, num_classes: int = 1000) -> nn.Module:
    """A float network with random weights: a variant, "torchvision/NAME" or "timm/NAME"."""
    check_name(name)
    check_number("num_classes", num_classes, least=1, whole=True)
    library, _, short = name.partition("/")
    library, short, arguments = BUILDERS.get(name, Builder(library, short))
    create = (
        import_module("timm").create_model if library == "timm" else torchvision.models.get_model
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The default weight initialization")  # of Inception
        model = create(short, num_classes=num_classes, **arguments or {})
    vars(model)[_BUILT_AS] = name
    return model


def check_name(name: str) -> None:
    library, _, short = name.partition("/")
    if library == "timm":
        valid, short = import_module("timm").list_models(), short.partition(".")[0]
    elif library == "torchvision":
        valid = torchvision.models.list_models(torchvision.models)
    else:
        library, valid, short = "PROM", list(BUILDERS), name
    check_choice(f"{library} model", short, valid)


def skeleton(name: str, num_classes: int, scheme: Scheme | None) -> nn.Module:
    """A network whose weights are yet to be filled in. Quick, and draws no random numbers."""
    # Other networks may sample until a value is in range, which without the fills never ends.
    shortcut = _SkipRandomFills() if name in BUILDERS else contextlib.nullcontext()
    with torch.random.fork_rng(devices=[]), shortcut:
        model = build(name, num_classes)
    if scheme is not None:
        apply_scheme(model, scheme, stored=True)
    return model


def identify(model: nn.Module, hint: str | None = None) -> str | None:
    """The name under which `skeleton` rebuilds exactly this network, if there is one."""
    model = wholly_uncompiled(model)
    if (outputs := head_size(model)) is None:
        return None
    for name in dict.fromkeys(filter(None, [hint, *_likely_names(model)])):
        try:
            if same_structure(model, skeleton(name, outputs, scheme_of(model))):
                return name
        except PROMError:  # the name is unknown here, or the scheme names layers that it lacks
            continue
    return None


def _likely_names(model: nn.Module) -> list[str]:
    """The name that `build` or timm recorded, or else the variants of the network's class."""
    if _BUILT_AS in vars(model):
        return [vars(model)[_BUILT_AS]]
    config = getattr(model, "pretrained_cfg", None)
    if isinstance(config, dict) and "architecture" in config:
        return [f"timm/{config['architecture']}"]
    family = _FAMILIES.get(type(model).__name__)
    return [name for name in BUILDERS if family and name.startswith(family)]


def find_head(model: nn.Module) -> nn.Linear | nn.Conv1d | nn.Conv2d | None:
    """The last linear layer or convolution: in a classifier, the one that gives the logits."""
    layers = [module for module in model.modules() if isinstance(module, LAYERS)]
    return layers[-1] if layers else None


def load_tensors(model: nn.Module, tensors: Mapping[str, Tensor], strict: bool = True) -> Any:
    """Load weights that were made for this network's rounding, if it has one.

    They get the layers' present versions, which MNASNet insists on.
    """
    state = model.state_dict()
    state.clear()  # which leaves the versions
    state.update(tensors)
    result = model.load_state_dict(state, strict)
    forget_float_weights(model)
    return result


def head_size(model: nn.Module) -> int | None:
    head = find_head(model)
    return head.weight.shape[0] if head else None


def replace_head(model: nn.Module, num_classes: int) -> None:
    """Give the last layer `num_classes` outputs and fresh weights. Its rounding stays."""
    head = find_head(model)
    if head is None:
        raise PROMError(f"{type(model).__name__} has no Linear or Conv2d layer to use as a head.")
    check_number("num_classes", num_classes, least=1, whole=True)
    setattr(head, "out_features" if isinstance(head, nn.Linear) else "out_channels", num_classes)
    weight = head.weight.new_empty(num_classes, *head.weight.shape[1:])
    head.weight = nn.Parameter(weight.normal_(std=0.01))
    if head.bias is not None:
        head.bias = nn.Parameter(head.bias.new_zeros(num_classes))


def without_head(model: nn.Module) -> nn.Module:
    """In place, so that the network returns what its last linear layer took."""
    head = find_head(model)
    if not isinstance(head, nn.Linear):
        raise PROMError(
            f"{type(model).__name__} does not end in a Linear layer, so it has no embedding that "
            "num_classes=0 could give. Use another network."
        )
    name = next(name for name, module in model.named_modules() if module is head)
    model.set_submodule(name, nn.Identity())
    return model


def silence_residual_branches(model: nn.Module) -> None:
    """Zero the last norm of each residual block, so that a fresh network starts out shallow."""
    for block in model.modules():
        kind = type(block).__name__
        if kind in ("Bottleneck", "BottleneckTransform") or getattr(
            block, "use_res_connect", False
        ):
            norms = [
                module
                for name, module in block.named_modules()
                if isinstance(module, nn.BatchNorm2d) and not name.startswith("downsample")
            ]
            nn.init.zeros_(norms[-1].weight)


class _SkipRandomFills(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", "") in ("uniform_", "normal_", "kaiming_uniform_"):
            return args[0] if args else kwargs["tensor"]
        return func(*args, **(kwargs or {}))
