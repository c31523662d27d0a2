"""What a quantized layer adds to a state dict, so that its weights are never mistaken."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError
from lightning_prom.quantizers import Rule

RULE_KEY = "prom_rule"
"""A state-dict entry of every quantized layer. A float model rejects it as unexpected."""

FACTORS_KEY = "input_factors"
"""The buffer of a layer that evens out its input's channels."""

HINT_KEY = "prom_hint"
"""The start of a state-dict key that only carries advice into that rejection's message."""

KEPT = "_prom_kept"
"""Marks a module that a conversion left as it was, so that the next does too."""

GUESSED = "_prom_guessed"
"""Marks a layer that a conversion took for the end of a head. Stored weights overrule that."""

MAY_STAY_FLOAT = "_prom_may_stay_float"
"""Marks a quantized layer that stored weights may have in float, without a Scheme that says so."""

STAYS_FLOAT = "_prom_stays_float"
"""Marks such a layer once it has gone back to float. No Scheme converts it again."""

PARTS = "_prom_parts"
"""How many convolutions and norms a module held when it was first converted."""

# What a state dict carries beside its tensors, in each layer's `_metadata`.
_FLOAT_KEY = "prom_float"
METADATA_KEY = "prom_facts"


class LayerState(nn.Module):
    """
    Attributes:
        float_sample: Some of the weights, if they were trained in float and have been neither
            fitted to the rounding nor trained with it. Such a layer is due a warm start.
        loaded_facts: What the last state dict said about the network that begins with this layer.
    """

    rule: Rule
    weight: Tensor
    float_sample: list[float] | None = None
    loaded_facts: dict[str, Any] | None = None

    @property
    def input_channels(self) -> int:
        return self.weight.shape[1] * getattr(self, "groups", 1)

    @property
    def input_factors(self) -> Tensor | None:
        """Each input channel is multiplied by its factor before it is rounded.

        The warm start chooses them, in a network with several terms. Training leaves them alone.
        """
        return self._buffers.get(FACTORS_KEY)

    def reset_input_factors(self) -> None:
        """Give the layer factors of 1."""
        with torch.inference_mode(False):
            self._buffers[FACTORS_KEY] = self.weight.new_ones(self.input_channels)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + RULE_KEY] = torch.tensor(list(Rule).index(self.rule))
        if self.float_sample and hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]][_FLOAT_KEY] = self.float_sample

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        saved = state.pop(prefix + RULE_KEY, None)  # a float state dict has none
        rule = self.rule if saved is None else list(Rule)[round(float(saved))]
        if GUESSED in vars(self):
            self.rule = rule
        elif rule is not self.rule:
            raise PROMError(
                f"Layer '{prefix[:-1]}' is {self.rule} here but {rule} in the state dict. "
                "Convert the model with the Scheme that the weights were trained with."
            )
        for key in [key for key in state if key.startswith(prefix + HINT_KEY)]:
            del state[key]
        if self.input_factors is None and prefix + FACTORS_KEY in state:
            self.reset_input_factors()
        elif self.input_factors is not None and prefix + "weight" in state:
            state.setdefault(prefix + FACTORS_KEY, torch.ones_like(self.input_factors))
        super()._load_from_state_dict(state, prefix, metadata, *args)
        if prefix + "weight" in state:
            is_float = saved is None
            self.float_sample = sample_of(self.weight) if is_float else metadata.get(_FLOAT_KEY)
            self.loaded_facts = metadata.get(METADATA_KEY)


def sample_of(weight: Tensor) -> list[float]:
    """Up to 64 values from all over the tensor."""
    return [] if weight.is_meta else weight.detach().flatten()[:: weight.numel() // 64 + 1].tolist()


def still_has(weight: Tensor, sample: list[float]) -> bool:
    """Whether the sample is of these weights, which may have been cast to half precision since."""
    now = sample_of(weight)
    return len(now) == len(sample) and all(
        math.isclose(a, b, rel_tol=1 / 128, abs_tol=1e-7) for a, b in zip(now, sample, strict=True)
    )
