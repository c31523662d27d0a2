import pytest

from lightning_prom.models.description import Description
from lightning_prom.models.preprocessing import Preprocessing

KEYS_OF_0_2_0 = {"image_size", "resize", "mean", "std", "interpolation", "value_range", "squash"}


@pytest.mark.parametrize(("pad", "new_keys"), [(False, set()), (True, {"pad"})])
def test_only_a_model_that_pads_has_a_key_that_an_older_runtime_refuses(pad, new_keys):
    description = Description(preprocessing=Preprocessing(pad=pad))
    stored = description.to_dict()
    assert stored["preprocessing"].keys() == KEYS_OF_0_2_0 | new_keys
    assert Description.from_dict(stored) == description
