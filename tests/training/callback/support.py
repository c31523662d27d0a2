import copy

import torch.nn.functional as F

from lightning_prom import convert
from tests.support import dataset


def assert_fitted(network, original):
    images = dataset(64)[:][0]
    errors = [
        F.mse_loss(candidate.eval()(images), original.eval()(images))
        for candidate in (network, convert(copy.deepcopy(original)))
    ]
    assert errors[0] < 0.7 * errors[1]
    # Plain rounding may be worse than an answer that ignores the image.
    assert errors[0] < 0.5 * original(images).var(0).mean()
