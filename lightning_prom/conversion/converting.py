"""Turn a float network into a PROM network, in place."""

import glob
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

from torch import nn
from torch.nn.modules.conv import _ConvNd

from lightning_prom.conversion import staying_float
from lightning_prom.conversion.globs import matching, spelled_out
from lightning_prom.conversion.inspection import (
    any_trained,
    count_parts,
    is_resnet,
    is_timms_linear,
    pads_as_tensorflow,
)
from lightning_prom.conversion.scheme import Scheme, check_scheme
from lightning_prom.conversion.symbolic import borrowed_layers, last_layers
from lightning_prom.errors import PROMError, listing, warn
from lightning_prom.layer_state import GUESSED, KEPT, PARTS, sample_of
from lightning_prom.layers import (
    CONVS,
    LAYERS,
    RELUS,
    PReLU,
    QuantConv1d,
    QuantConv2d,
    QuantConv2dSame,
    QuantLayer,
    QuantLinear,
    is_converted,
    make_float,
    make_prelu,
    stock_class,
)
from lightning_prom.load_hooks import refuse_another_scheme
from lightning_prom.quantizers import Rule

Model = TypeVar("Model", bound=nn.Module)

_FRESH_SLOPE = 0.25
_RULE_OF_TERMS = {2: Rule.TWO_TERMS, 3: Rule.THREE_TERMS}
_QUANTIZED: dict[type, type[QuantLayer]] = {
    nn.Conv1d: QuantConv1d,
    nn.Conv2d: QuantConv2d,
    nn.Linear: QuantLinear,
}
_HARMLESS_OVERRIDES = {"__init__", "reset_parameters", "extra_repr"}


def convert(model: Model, scheme: Scheme | None = None) -> Model:
    """Quantize a network's convolutions and linear layers, in place, and return it.

    Parameter objects, state-dict keys, hooks, devices and modes stay. Converting again changes
    nothing, except that layers added since are converted too. Trained weights are only rounded
    here, and get their warm start from `PROMCallback` or `warm_start`.
    """
    notes = apply_scheme(model, scheme)
    for note in notes:
        warn(note)
    return model


def apply_scheme(
    model: nn.Module, scheme: Scheme | None, skip: Iterable[nn.Module] = (), *, stored: bool = False
) -> list[str]:
    """Convert all but `skip`, and return warnings for the user. An error changes nothing.

    A scheme that is `stored` came from `scheme_of`. It names every layer that stays float or int8,
    so the network need not be traced for others.
    """
    if not isinstance(model, nn.Module):
        raise PROMError(f"Only a torch.nn.Module can be converted, not a {type(model).__name__}.")
    check_scheme(scheme)
    skipped = {module for part in skip for module in part.modules()}
    names = {module: name for name, module in model.named_modules() if module not in skipped}
    again = any(isinstance(module, QuantLayer) for module in names)
    undecided = [module for module in names if scheme or not _is_decided(module)]
    scheme = _from_the_top(model, scheme or Scheme())

    excluded = matching(model, scheme.exclude, "exclude")
    chosen = [m for m in undecided if m not in excluded and not staying_float.stays_float(m)]
    unconvertible = {m: reason for m in chosen if (reason := _why_unconvertible(m))}
    if not stored and any(isinstance(m, LAYERS) and not isinstance(m, QuantLayer) for m in chosen):
        for layer, user in borrowed_layers(model).items():
            if not isinstance(layer, QuantLayer):
                unconvertible[layer] = f"{type(user).__name__} reads its weight directly"
    guesses = scheme.int8_pointwise is None and not stored
    heads = _heads(model, chosen) if guesses else _named_heads(model, scheme)
    rules = _choose_rules(model, [m for m in chosen if m not in unconvertible], scheme, heads)
    if not rules and not again:
        raise PROMError(
            f"{type(model).__name__} has nothing to convert: PROM needs a plain Conv1d, Conv2d or "
            "Linear layer that is not excluded."
        )
    settled = [m for m in undecided if not (stored and GUESSED in vars(m) and m in rules)]
    undone = [m for m in settled if stored and m in excluded and staying_float.may_go_back(m)]
    _refuse_changes([m for m in settled if m not in undone], names, rules, excluded, scheme)
    prelu = scheme.prelu
    if prelu is None:
        prelu = not any(is_resnet(module) for module in names if module not in excluded)

    left = [m for m in chosen if m in unconvertible and not _is_decided(m)]
    trained = set() if stored else _trained_in_float(model, names.keys() - excluded)
    relus = {m for m in chosen if prelu and type(m) in RELUS}
    kept = {m for m in relus if _is_decided(m)}  # the network may have trained with them since
    relus, trained = (relus, trained | kept) if scheme.prelu else (relus - kept, trained)
    for layer in undone:
        make_float(layer)
    first = () if stored else staying_float.may_read_the_input(names)
    staying_float.allow_float(model, rules, first)
    if not stored and not all(isinstance(layer, QuantLayer) for layer in rules):
        model.register_load_state_dict_pre_hook(refuse_another_scheme)
    for layer in heads & rules.keys():
        if guesses and not isinstance(layer, QuantLayer):
            vars(layer)[GUESSED] = True
    _rewrite(list(names), rules, relus, trained, stored)

    notes = []
    if left:
        layers = listing(f"'{names[layer]}' ({unconvertible[layer]})" for layer in left)
        notes.append(f"Left in float: {layers}. Scheme(exclude=[...]) silences this warning.")
    if not again and not any(rule.is_ternary for rule in rules.values()):
        notes.append(
            "Nothing became ternary, because no 1×1 convolution was converted. If the pointwise "
            "layers are Linear, as in ConvNeXt, name them in Scheme(ternary_linear=[...])."
            if heads.isdisjoint(rules)
            else "Nothing became ternary, because each 1×1 convolution ends a head and stays int8. "
            "Scheme(int8_pointwise=[]) would make those ternary."
        )
    return notes


def scheme_of(model: nn.Module) -> Scheme | None:
    """The Scheme that turns this network's float original into it, or None if it is float."""
    if not is_converted(model):
        return None
    modules = {glob.escape(name): module for name, module in model.named_modules()}
    ternary = {n: m for n, m in modules.items() if isinstance(m, QuantLayer) and m.rule.is_ternary}
    prelu = any(isinstance(module, PReLU) for module in modules.values())
    convertible = (*LAYERS, *(RELUS if prelu else ()))
    terms = {name: layer.rule.terms for name, layer in ternary.items()}
    return Scheme(
        prelu=prelu,
        terms=terms if len({*terms.values()}) > 1 else max(terms.values(), default=1),
        per_channel=all(layer.rule is not Rule.TERNARY_PER_TENSOR for layer in ternary.values()),
        ternary_grouped=any(
            isinstance(layer, CONVS) and not _is_pointwise(layer) for layer in ternary.values()
        ),
        ternary_linear=[name for name, layer in ternary.items() if isinstance(layer, nn.Linear)],
        int8_pointwise=[name for name, module in modules.items() if _is_int8_pointwise(module)],
        exclude=[
            name
            for name, module in modules.items()
            if isinstance(module, convertible) and not isinstance(module, QuantLayer)
        ],
    )


def undo_fresh_slopes(model: nn.Module) -> None:
    """The conversion may have taken for untrained what the user knows to be trained with ReLU."""
    for module in model.modules():
        if isinstance(module, PReLU) and module.weight == module.init:
            nn.init.zeros_(module.weight)


def _is_decided(module: nn.Module) -> bool:
    return isinstance(module, QuantLayer | PReLU) or KEPT in vars(module)


def _is_pointwise(module: nn.Module) -> bool:
    return isinstance(module, CONVS) and {*module.kernel_size} == {1}


def _is_int8_pointwise(module: nn.Module) -> bool:
    return _is_pointwise(module) and isinstance(module, QuantLayer) and not module.rule.is_ternary


def _heads(model: nn.Module, modules: list[nn.Module]) -> set[nn.Module]:
    """A layer that is converted keeps its rule, and a network of one layer has no head."""
    new = {m for m in modules if _is_pointwise(m) and not isinstance(m, QuantLayer)}
    has_body = sum(isinstance(module, LAYERS) for module in model.modules()) > 1
    found = new & last_layers(model) if new and has_body else set()
    return found | {*filter(_is_int8_pointwise, modules)}


def _named_heads(model: nn.Module, scheme: Scheme) -> set[nn.Module]:
    named = matching(model, scheme.int8_pointwise or (), "int8_pointwise")
    if named and not any(map(_is_pointwise, named)):
        raise PROMError("The int8_pointwise patterns match no 1×1 convolution. Check their names.")
    return named


def _quantized_class(layer: nn.Module) -> type[QuantLayer]:
    if isinstance(layer, QuantLayer):
        return type(layer)
    if pads_as_tensorflow(layer):
        return QuantConv2dSame
    return _QUANTIZED[stock_class(layer)]


def _why_unconvertible(module: nn.Module) -> str | None:
    kind = type(module).__name__
    if not isinstance(module, LAYERS):
        return f"PROM does not define {kind}" if isinstance(module, _ConvNd) else None
    if isinstance(module, QuantLayer) or pads_as_tensorflow(module) or is_timms_linear(module):
        return None
    has_own_code = "forward" in vars(module) or any(
        name not in _HARMLESS_OVERRIDES and (callable(value) or isinstance(value, property))
        for cls in type(module).__mro__
        if cls not in stock_class(module).__mro__
        for name, value in vars(cls).items()
    )
    return f"{kind} has code of its own" if has_own_code else None


def _from_the_top(model: nn.Module, scheme: Scheme) -> Scheme:
    if not hasattr(model, "training_step"):
        return scheme
    fields: dict[str, Any] = {k: spelled_out(model, globs) for k, globs in scheme.globs().items()}
    if isinstance(terms := scheme.terms, dict):
        fields["terms"] = {
            full: n for own, n in terms.items() for full in spelled_out(model, [own])
        }
    return replace(scheme, **fields)


def _choose_rules(
    model: nn.Module, modules: list[nn.Module], scheme: Scheme, heads: set[nn.Module]
) -> dict[nn.Module, Rule]:
    named = matching(model, scheme.ternary_linear, "ternary_linear")
    if named and not any(isinstance(module, nn.Linear) for module in named):
        raise PROMError("The ternary_linear patterns match no Linear layer. Check their names.")
    ternary = Rule.TERNARY if scheme.per_channel else Rule.TERNARY_PER_TENSOR
    rules: dict[nn.Module, Rule] = {}
    for module in modules:
        if isinstance(module, CONVS):
            is_grouped = scheme.ternary_grouped and module.groups > 1
            wanted = module not in heads if _is_pointwise(module) else is_grouped
            rules[module] = ternary if wanted else Rule.INT8
        elif isinstance(module, nn.Linear):
            rules[module] = ternary if module in named else Rule.INT8
    terms = _terms_of(model, {m for m, rule in rules.items() if rule.is_ternary}, scheme)
    return rules | {layer: _RULE_OF_TERMS[n] for layer, n in terms.items() if n > 1}


def _terms_of(model: nn.Module, ternary: set[nn.Module], scheme: Scheme) -> dict[nn.Module, int]:
    if isinstance(scheme.terms, int):
        return dict.fromkeys(ternary, scheme.terms)
    terms: dict[nn.Module, int] = {}
    for pattern, count in scheme.terms.items():
        if not (named := matching(model, [pattern], "terms") & ternary):
            raise PROMError(f"The terms pattern '{pattern}' matches no ternary layer. Check it.")
        terms |= dict.fromkeys(named, count)
    return terms


def _refuse_changes(
    modules: list[nn.Module],
    names: dict[nn.Module, str],
    rules: dict[nn.Module, Rule],
    excluded: set[nn.Module],
    scheme: Scheme,
) -> None:
    """Weights that were trained under one rule are of no use under another."""
    for module in modules:
        if (isinstance(module, QuantLayer) and rules.get(module) is not module.rule) or (
            isinstance(module, PReLU) and (module in excluded or scheme.prelu is False)
        ):
            raise PROMError(
                f"'{names[module]}' is already converted, with another Scheme. "
                "Leave the scheme out to keep that one, or start from a float model."
            )


def _trained_in_float(model: nn.Module, among: set[nn.Module]) -> set[nn.Module]:
    """Each part that is still wholly float is judged alone, such as a new head on a backbone."""

    def float_parts(module: nn.Module) -> Iterator[list[nn.Module]]:
        if not is_converted(module):
            yield [part for part in module.modules() if part in among]
        else:
            for child in module.children():
                yield from float_parts(child)

    return {module for part in float_parts(model) if any_trained(part) for module in part}


def _rewrite(
    modules: list[nn.Module],
    rules: dict[nn.Module, Rule],
    relus: set[nn.Module],
    trained: set[nn.Module],
    stored: bool,
) -> None:
    # Changing classes, where others swap modules, keeps hooks, shared layers and references.
    neighbour = next(m.weight for m in modules if isinstance(m, LAYERS))
    has_terms = any(rule.terms > 1 for rule in rules.values())
    for module in modules:
        if module._modules:
            vars(module).setdefault(PARTS, count_parts(module))
        if isinstance(module, LAYERS):
            neighbour = module.weight
        if module in rules:
            _make_quantized(module, rules[module], has_terms)
            if module in trained:  # which no layer is that was converted before
                vars(module)["float_sample"] = sample_of(neighbour)
        elif module in relus:
            make_prelu(module, 0.0 if module in trained else _FRESH_SLOPE, like=neighbour)
        elif isinstance(module, (_ConvNd, nn.Linear, *RELUS)):
            vars(module).setdefault(KEPT, stored or staying_float.BY_CHOICE)


def _make_quantized(layer: Any, rule: Rule, has_terms: bool) -> None:
    """Factors come now, so that a warm start adds no keys to a state dict that others follow."""
    is_new = not isinstance(layer, QuantLayer)
    layer.__class__, vars(layer)["rule"] = _quantized_class(layer), rule
    if is_new and has_terms and (rule.is_ternary or not isinstance(layer, nn.Linear)):
        layer.reset_input_factors()
