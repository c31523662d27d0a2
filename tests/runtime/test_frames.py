"""A frame that is prepared in C gives what Pillow gives, apart from Pillow's rounding to bytes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from lightning_prom.runtime import Model
from lightning_prom.runtime.frames import prepared
from lightning_prom.runtime.native import available_kernels
from lightning_prom.runtime.preprocessing import Preprocessing

sizes = st.integers(4, 40) | st.tuples(st.integers(4, 40), st.integers(4, 40))
steps = st.builds(
    lambda crop, resize, channels, filter, mode: Preprocessing(
        crop, resize, [0.4, 0.5, 0.6][:channels], [1] * channels, filter, **mode
    ),
    *(sizes, sizes | st.just(300), st.sampled_from([1, 3])),
    *(
        st.sampled_from(["bilinear", "bicubic"]),
        st.sampled_from([{}, {"squash": True}, {"pad": True}]),
    ),
)
shapes = st.tuples(st.integers(1, 16), st.integers(1, 16)) | st.tuples(*[st.integers(30, 480)] * 2)


def noise(*shape):
    """Clear of black and white, at which Pillow clips between its two passes."""
    return np.random.default_rng(0).integers(60, 200, shape, np.uint8)


@pytest.mark.parametrize("kernels", available_kernels())
@settings(max_examples=150)
@given(steps, shapes, st.sampled_from([(), (3,)]))
def test_a_frame_of_any_size_is_framed_as_in_training(kernels, steps, shape, channels):
    frame = noise(*shape, *channels)
    found = prepared(frame, steps, available_kernels()[kernels])
    assert np.abs(found - steps.array(Image.fromarray(frame))).max() < 1.7 / 255


def test_views_of_a_frame_give_what_their_copies_give():
    model, frame = Model("prom-mobilenetv2-0.75"), noise(90, 120, 4)
    rgb = frame[:, :, :3].copy()
    views = [frame[:, :, :3], frame[:, :, 0], rgb[:, :, ::-1], rgb[::-1], rgb[5:70:2, 9:100]]
    for view in [*views, rgb.swapaxes(0, 1), np.broadcast_to(rgb[:1], rgb.shape), rgb[:1][::-1]]:
        np.testing.assert_array_equal(model.prepare(view), model.prepare(view.copy()))
    assert model.predict(rgb)[0][0] in dict(model.predict(Image.fromarray(rgb)))
