"""What can be told about a network from its modules."""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from lightning_prom.layer_state import KEPT, PARTS, still_has
from lightning_prom.layers import CONVS, LAYERS, QuantConv2dSame, QuantLayer, quantized_layers


def uncompiled(model: nn.Module) -> nn.Module:
    """The network itself, if this is `torch.compile`'s wrapper around one."""
    return getattr(model, "_orig_mod", model)


def uncompiled_name(name: str) -> str:
    """A module's or a tensor's name, without what those wrappers put into it."""
    return name.replace("_orig_mod.", "")


def wholly_uncompiled(model: nn.Module) -> nn.Module:
    """A network with the same layers, and no wrapper of `torch.compile` around any part."""
    model = uncompiled(model)
    children = {
        name: m if m is None else wholly_uncompiled(m) for name, m in model._modules.items()
    }
    if children == model._modules:
        return model
    model = copy.copy(model)
    model._modules = children
    return model


def is_resnet(module: nn.Module) -> bool:
    """Whether this is a ResNet or ResNeXt, or a block of one, from any library."""
    return any(
        cls.__name__.lower().startswith(("resnet", "resnext")) or cls.__module__.endswith(".resnet")
        for cls in type(module).__mro__
    )


def is_trained(model: nn.Module) -> bool:
    """Whether the network has left its first values, going by its norms or else by its layers."""
    return any_trained(model.modules())


def any_trained(modules: Iterable[nn.Module]) -> bool:
    signs, layers = [], []
    for module in modules:
        if isinstance(module, nn.modules.lazy.LazyModuleMixin):
            continue
        gain, variance = module._parameters.get("weight"), getattr(module, "running_var", None)
        if isinstance(module, LAYERS):
            layers += [module] * (gain is not None)
        elif gain is not None and is_norm(module) and gain.squeeze().ndim == 1:
            signs.append(_has_learned(module))
        elif isinstance(variance, Tensor):  # a frozen norm, or one without parameters
            signs.append(bool((variance != 1).any()))
    # A few norms may all be in a new head, on a trained backbone that has none.
    has_norms = 2 * len(signs) >= max(sum(isinstance(layer, CONVS) for layer in layers), 1)
    return any(signs) or not (has_norms or all(map(looks_fresh, layers)))


def _has_learned(norm: nn.Module) -> bool:
    """Its parameters start out with equal values, and its statistics change without training.

    Some recipes draw the gains at random, so those alone count only once the norm has run.
    """
    uneven = {name for name, p in norm.named_parameters(recurse=False) if p.min() != p.max()}
    variance = getattr(norm, "running_var", None)
    never_ran = variance is not None and bool((variance == 1).all())
    has_bias = getattr(norm, "bias", None) is not None
    return bool(uneven - {"weight"} if never_ran and has_bias else uneven)


def looks_fresh(layer: nn.Conv1d | nn.Conv2d | nn.Linear) -> bool:
    """With a constant bias, or as PyTorch initializes a layer but for weights that are noise."""
    weight, bias = layer.weight.detach().flatten(1), layer.bias
    if bias is not None and len(bias) > 1 and bias.min() == bias.max():
        return True
    bound = 1.004 * weight.shape[1] ** -0.5  # of PyTorch's own values, after a cast to bfloat16
    if weight.abs().max() <= bound:
        return True
    has_fresh_bias = bias is None or bias.abs().max() <= bound
    return bool(has_fresh_bias and layer.weight.grad is None and _is_noise(layer.weight.detach()))


def _is_noise(weight: Tensor) -> bool:
    """Whether these are independent uniform or normal values, as from Kaiming's or Xavier's rule.

    Training widens and reshapes their distribution, and lifts a few singular values above the
    Marchenko-Pastur edge. The margins are about four standard errors.
    """
    values = weight.flatten(1)[:256, :1024].cpu().float()
    (rows, columns), error = values.shape, values.numel() ** -0.5
    deviation, fan = values.square().mean().sqrt(), weight.numel() / max(weight.shape[:2])
    if not 0 < deviation <= (2 / fan) ** 0.5 * (1 + 3 * error):  # Kaiming's is the widest
        return False
    values = values / deviation
    is_uniform = values.abs().max() <= 3**0.5 * (1.004 + 2 * error)
    is_normal = 0.798 - error <= values.abs().mean() <= 0.822 + error  # also if truncated
    has_no_pattern = torch.linalg.matrix_norm(values, 2) <= rows**0.5 + columns**0.5 + 1
    return bool((is_uniform or is_normal) and has_no_pattern)


def float_layers(model: nn.Module) -> list[QuantLayer]:
    """The layers whose weights were trained in float, and have only been rounded since.

    Conversion and loading record that, and the warm start and the callback erase the record. Any
    other training shows in that most of the weights are no longer the recorded ones.
    """
    samples = {m: m.float_sample for _, m in quantized_layers(model) if m.float_sample}
    intact = [layer for layer, sample in samples.items() if still_has(layer.weight, sample)]
    return intact if 2 * len(intact) > len(samples) else []


def forget_float_weights(model: nn.Module) -> None:
    """Record that the network's weights suit its rounding, so that it gets no warm start."""
    for _, layer in quantized_layers(model):
        layer.float_sample = None


def count_parts(module: nn.Module) -> int:
    return sum(isinstance(part, CONVS) or is_norm(part) for part in module.modules())


def merged_layers(model: nn.Module) -> list[str]:
    """The convolutions that have replaced several converted parts, and were not trained since.

    Merging branches, or folding a norm into a new layer, computes with the latent weights, which
    the network never ran with. A new last layer is a new head instead.
    """
    layers = [m for m in model.modules() if isinstance(m, LAYERS)]
    added = [m for m in layers[:-1] if not isinstance(m, QuantLayer) and KEPT not in vars(m)]
    new = {*added, *float_layers(model)}
    shrunk = (m for m in model.modules() if count_parts(m) < vars(m).get(PARTS, 0))
    merged = {child for parent in shrunk for child in parent.children() if child in new}
    return [name for name, m in model.named_modules() if m in merged and isinstance(m, CONVS)]


def is_norm(module: nn.Module) -> bool:
    return any("norm" in cls.__name__.lower() for cls in type(module).__mro__)


def is_frozen_norm(module: nn.Module) -> bool:
    """As torchvision, timm and the detection libraries each define it."""
    return "FrozenBatchNorm" in type(module).__name__ and hasattr(module, "running_mean")


def pads_as_tensorflow(module: nn.Module) -> bool:
    """Whether this is timm's Conv2dSame, converted or not."""
    kind = type(module)
    is_timms = (kind.__module__, kind.__name__) == ("timm.layers.conv2d_same", "Conv2dSame")
    return is_timms or kind is QuantConv2dSame


def is_timms_linear(module: nn.Module) -> bool:
    """Its own code only serves TorchScript."""
    return (type(module).__module__, type(module).__name__) == ("timm.layers.linear", "Linear")
