"""Which parts of a model's description may be published, and what the registry adds to it."""

from dataclasses import replace

from lightning_prom.models.description import Description
from zoo.registry import IMAGENET_TERMS, VARIANTS, Weights

# A field that is not listed stays on this machine, so a new one is private until it is added.
_NEVER_LOCAL = (
    *("architecture", "preprocessing", "input_shape", "classes", "labels", "datasets", "training"),
    *("accuracy", "accuracy_top5", "measured_count", "chose_checkpoint", "license", "activation"),
    "input_range",
)
# Leaving `measured_on` empty would claim that they were the validation images.
_UNNAMED_IMAGES = "images that its publisher has not named"


def public_part(description: Description) -> Description:
    """Without the names of local folders and files, and under the terms of the zoo's weights."""
    public = {*description.public_names, None}
    public |= {text for w in _sets().values() for text in (w.data, w.measured_on, w.base)}

    def source(name: str | None) -> str | None:
        """Of a local file only the bare name is recorded, which has no slash."""
        is_named = name and ("/" in name or name.partition(":")[0] in VARIANTS)
        return name if is_named or name in public else None

    shared = replace(
        Description(**{name: getattr(description, name) for name in _NEVER_LOCAL}),
        data=description.data if description.data in public else None,
        measured_on=description.measured_on
        if description.measured_on in public
        else _UNNAMED_IMAGES,
        base=source(description.base),
        teacher=source(description.teacher),
        public_names=[
            n for n in description.public_names if n in (description.data, description.measured_on)
        ],
    )
    return with_the_zoos_terms(shared)


def with_the_zoos_terms(description: Description) -> Description:
    """Version 0.1.0 let --license replace them, but its files name the set that they came from."""
    sources = filter(None, map(_sets().get, (description.base or "", description.teacher or "")))
    is_bound = any(IMAGENET_TERMS in weights.license for weights in sources)
    return description.under(IMAGENET_TERMS) if is_bound else description


def with_registered_training(description: Description, sha256: str) -> Description:
    """The registry may know more about a set's training than the file with that hash records."""
    for weights in _sets().values():
        if weights.sha256 == sha256:
            public = replace(description.renamed(weights.data, None), split=None)
            return replace(public, datasets=weights.datasets, training=weights.training)
    return description


def _sets() -> dict[str, Weights]:
    return {f"{v.name}:{weights.tag}": weights for v in VARIANTS.values() for weights in v.weights}
