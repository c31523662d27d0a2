import warnings

import pytest

LIGHTNINGS_OWN = (
    ".*LeafSpec",  # it calls a deprecated part of PyTorch
    ".*does not have many workers",  # these two depend on the machine
    ".*available but not used",
    "You defined a `validation_step` but have no",  # most tests have no use for validation
)


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    """Any warning that a test does not expect fails it."""
    with warnings.catch_warnings(record=True) as caught:
        for message in LIGHTNINGS_OWN:
            warnings.filterwarnings("ignore", message)
        yield
    assert not [str(warning.message) for warning in caught]
