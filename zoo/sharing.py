"""The facts that are told of a model: which may be published, and what the registry adds."""

from dataclasses import replace

from lightning_prom.models.description import Description
from zoo.registry import IMAGENET_TERMS, VARIANTS, Weights

# A field that is not listed stays on this machine, so a new one is private until it is added.
_NEVER_LOCAL = (
    *("architecture", "preprocessing", "input_shape", "classes", "labels", "datasets", "training"),
    *("accuracy", "accuracy_top5", "measured_count", "chose_checkpoint", "license", "activation"),
)
# Leaving `measured_on` empty would claim that they were the validation images.
_UNNAMED_IMAGES = "images that its publisher has not named"


def public_part(facts: Description) -> Description:
    """Without the names of local folders and files, and under the terms of the zoo's weights."""
    public = {*facts.public_names, None}
    public |= {text for w in _sets().values() for text in (w.data, w.measured_on, w.base)}

    def source(name: str | None) -> str | None:
        """Of a local file only the bare name is recorded, which has no slash."""
        is_named = name and ("/" in name or name.partition(":")[0] in VARIANTS)
        return name if is_named or name in public else None

    shared = replace(
        Description(**{name: getattr(facts, name) for name in _NEVER_LOCAL}),
        data=facts.data if facts.data in public else None,
        measured_on=facts.measured_on if facts.measured_on in public else _UNNAMED_IMAGES,
        base=source(facts.base),
        teacher=source(facts.teacher),
        public_names=[n for n in facts.public_names if n in (facts.data, facts.measured_on)],
    )
    return with_the_zoos_terms(shared)


def with_the_zoos_terms(facts: Description) -> Description:
    """Version 0.1.0 let --license replace them, but its files name the set that they came from."""
    sources = filter(None, map(_sets().get, (facts.base or "", facts.teacher or "")))
    is_bound = any(IMAGENET_TERMS in weights.license for weights in sources)
    return facts.under(IMAGENET_TERMS) if is_bound else facts


def with_registered_training(facts: Description, sha256: str) -> Description:
    """The registry may know more about a set's training than the file with that hash records."""
    for weights in _sets().values():
        if weights.sha256 == sha256:
            public = replace(facts.renamed(weights.data, None), split=None)
            return replace(public, datasets=weights.datasets, training=weights.training)
    return facts


def _sets() -> dict[str, Weights]:
    return {f"{v.name}:{weights.tag}": weights for v in VARIANTS.values() for weights in v.weights}
