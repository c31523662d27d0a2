import pytest
import torch
from torchvision import transforms
from torchvision.transforms import v2

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMError
from tests.support import TinyNet, trainer

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
WHITE = (1 - torch.tensor(MEAN)) / torch.tensor(STD)


def whiten(image):
    return image.point(lambda _: 255)


def finished(*steps):
    return transforms.Compose([whiten, transforms.Resize((8, 8)), transforms.ToTensor(), *steps])


@pytest.mark.parametrize(
    "transform",
    [whiten, v2.Compose([whiten, v2.ToImage()]), finished(transforms.Normalize(MEAN, STD))],
)
def test_a_training_transform_takes_the_place_of_the_augmentation(photos, transform):
    data = ImageFolderDataModule(photos, 8, train_transform=transform)
    images, _ = next(iter(data.train_dataloader()))
    torch.testing.assert_close(images, WHITE.view(3, 1, 1).expand(24, 3, 8, 8))
    plain = ImageFolderDataModule(photos, 8)
    assert torch.equal(*(next(iter(each.val_dataloader()))[0] for each in (data, plain)))
    assert data.metadata()["preprocessing"] == plain.preprocessing


@pytest.mark.parametrize("name", ["train_transform", "val_transform"])
@pytest.mark.parametrize("steps", [[], [transforms.Normalize(0.5, 0.5)]])
def test_a_normalization_that_only_one_split_gets_is_refused(photos, name, steps):
    transform = transforms.Compose([transforms.Resize((8, 8)), transforms.ToTensor(), *steps])
    data = ImageFolderDataModule(photos, 8, **{name: transform})
    with pytest.raises(PROMError, match=f"{name} does not end in the normalization"):
        trainer().fit(ImageClassifier(TinyNet()), data)


def test_a_model_that_was_validated_with_a_transform_records_no_preprocessing(photos):
    network, own = TinyNet(), finished()
    data = ImageFolderDataModule(photos, train_transform=own, val_transform=own)
    trainer(max_epochs=1).fit(ImageClassifier(network), data)
    assert (network.info.preprocessing, network.info.input_size) == (None, (3, 8, 8))
    assert next(iter(data.val_dataloader()))[0].unique() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train_transform": [whiten]}, "into a Compose"),
        ({"train_transform": whiten, "augmentation": "crop"}, "Give only one"),
        ({"train_transform": lambda image: {"image": image}}, "returns a dict"),
    ],
)
def test_transforms_that_cannot_be_used_are_refused(photos, options, message):
    with pytest.raises(PROMError, match=message):
        ImageFolderDataModule(photos, 8, **options).train_dataloader()
