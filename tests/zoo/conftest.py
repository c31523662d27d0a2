import warnings

import pytest

OTHERS_OWN = (
    ".*LeafSpec",  # Lightning calls a deprecated part of PyTorch
    "Use 'content=",  # and huggingface_hub one of httpx
    ".*does not have many workers",  # these two depend on the machine
    ".*available but not used",
)


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    """Any warning that a test does not expect fails it."""
    with warnings.catch_warnings(record=True) as caught:
        for message in OTHERS_OWN:
            warnings.filterwarnings("ignore", message)
        yield
    assert not [str(warning.message) for warning in caught]
