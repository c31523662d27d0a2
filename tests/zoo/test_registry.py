import torch
from matplotlib.cbook import get_sample_data
from PIL import Image
from sklearn.datasets import load_sample_image

import zoo


def test_the_bundled_weights_recognize_real_photos():
    model = zoo.load("prom-mobilenetv2-1.5:tinyimagenet")

    def guesses(photo):
        with torch.no_grad():
            logits = model(model.info.transform()(photo)[None])[0]
        return [model.info.labels[index] for index in logits.topk(5).indices]

    # A portrait in a dark uniform with a cap, and a tower above a lake.
    with Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)) as portrait:
        assert guesses(portrait)[0] in ("military uniform", "academic gown")
    assert "lakeside" in guesses(Image.fromarray(load_sample_image("china.jpg")))
