"""What a fit records about a network, and how a teacher's record is followed."""

import pytest
import timm
import torch
import torchvision
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, ModelPruning
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision import transforms
from torchvision.datasets import ImageFolder

import zoo
from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback, PROMError, convert
from lightning_prom.models.architectures import build
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.models.pretrained import metadata_of, metadata_of_torchvision
from tests.support import CLASSES, TinyNet, UserModule, loader, same_state, trained, trainer

STEPS = Preprocessing(8, 10)


def described():
    network = convert(TinyNet())
    attach(network, Description(preprocessing=STEPS, labels=["x", "y", "z"], license="mit"))
    return network


def own_loader(photos, transform):
    return DataLoader(ImageFolder(photos / "train", transform), 8, shuffle=True)


def plain(size):
    return transforms.Compose([transforms.Resize(size), transforms.ToTensor()])


@pytest.mark.parametrize("kind", [UserModule, ImageClassifier])
@pytest.mark.parametrize("size", [(8, 8), (12, 16)])
def test_another_loader_leaves_its_size_and_classes_and_no_preprocessing(photos, kind, size):
    network = described()
    network.info.transform()  # as for a first try on a photo
    trainer(PROMCallback(), max_epochs=1).fit(kind(network), own_loader(photos, plain(size)))
    info = network.info
    assert (info.preprocessing, info.input_size) == (None, (3, *size))
    assert (info.labels, info.license) == (CLASSES, "mit")
    with pytest.raises(PROMError, match="mean="):
        info.transform()


@pytest.mark.parametrize("callback", [False, True])
@pytest.mark.parametrize("uses_ours", [False, True])
def test_the_preprocessing_stays_only_if_it_was_used(photos, callback, uses_ours):
    network = described()
    data = own_loader(photos, network.info.transform() if uses_ours else plain((8, 8)))
    trainer(*[PROMCallback()] * callback, max_epochs=1).fit(UserModule(network), data)
    assert network.info.preprocessing == (STEPS if uses_ours else None)


def test_the_size_is_that_of_validation(photos):
    module, loaders = UserModule(), [own_loader(photos, plain((n, n))) for n in (8, 12)]
    trainer(PROMCallback()).fit(module, loaders[0], DataLoader(loaders[1].dataset, 8))
    assert module.net.info.input_size == (3, 12, 12)


def test_a_checkpoint_of_ones_own_module_carries_the_record(photos):
    data = ImageFolderDataModule(photos, 12, 8, num_workers=0)
    saver = ModelCheckpoint(".", "last", save_weights_only=True)
    trainer(PROMCallback(), saver, max_epochs=1).fit(UserModule(), data)
    for network in (convert(TinyNet()), described()):
        UserModule.load_from_checkpoint("last.ckpt", network=network)
        facts = describe(network)
        assert (facts.preprocessing, facts.labels) == (data.preprocessing, tuple(CLASSES))
    network = UserModule.load_from_checkpoint("last.ckpt", network=convert(TinyNet())).net
    network.classifier[1].reset_parameters()
    assert describe(network).labels is None
    with pytest.raises(PROMError, match=r"YourModule\.load_from_checkpoint"):
        zoo.load("last.ckpt")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "other", [EMAWeightAveraging, lambda: ModelPruning("l1_unstructured", amount=0.2)]
)
def test_a_checkpoint_carries_the_record_though_a_callback_replaces_its_state_dict(
    photos, other, order
):
    data = ImageFolderDataModule(photos, 12, 8, num_workers=0)
    run = trainer(*[PROMCallback(), other()][::order], ModelCheckpoint(".", "during"))
    run.fit(UserModule(), data)
    run.save_checkpoint("after.ckpt")
    for path in ("during.ckpt", "after.ckpt"):
        info = describe(UserModule.load_from_checkpoint(path, network=convert(TinyNet())).net)
        assert (info.preprocessing, info.labels) == (data.preprocessing, tuple(CLASSES))


def test_the_zoo_loads_a_known_network_from_ones_own_checkpoint():
    module = UserModule(build("timm/test_efficientnet", 3))
    trainer(PROMCallback(), ModelCheckpoint(".", "last"), max_epochs=1).fit(module, loader(4))
    network = zoo.load("last.ckpt")
    assert same_state(network, module.net)
    assert (network.info.input_size, network.info.license) == ((3, 8, 8), None)


def test_the_terms_of_a_backbone_from_timm_bind_the_network_around_it():
    backbone = trained(timm.create_model("test_efficientnet", num_classes=3))
    network = convert(nn.Sequential(backbone)).train()
    assert describe(network).license == "apache-2.0"
    trainer(PROMCallback(warm_start=False), max_steps=1).fit(UserModule(network), loader())
    assert network.info.license == "apache-2.0"


def test_torchvision_and_timm_agree_on_imagenet():
    ours = metadata_of_torchvision(
        "torchvision/resnet18", torchvision.models.ResNet18_Weights.DEFAULT
    )
    assert list(ours.classes) == timm.data.ImageNetInfo("imagenet-1k").label_names()
    assert ours.license == timm.get_pretrained_cfg("resnet18.tv_in1k").license


@pytest.mark.parametrize("mode", ["center", "squash"])
def test_timms_preprocessing_is_timms(photos, mode):
    network = timm.create_model("test_efficientnet", pretrained_cfg_overlay={"crop_mode": mode})
    theirs = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    picture, _ = ImageFolder(photos / "val")[0]
    torch.testing.assert_close(
        metadata_of(network).preprocessing.transform()(picture), theirs(picture)
    )


def colour_teacher(labels):
    """It needs pixels from 0 to 1 at 4 × 4, and has outputs for red, blue, nothing and green."""
    teacher = nn.Sequential(nn.AvgPool2d(4), nn.Flatten(), nn.Linear(3, 4))
    teacher[2].weight.data = 20 * torch.tensor([[1.0, 0, 0], [0, 0, 1], [0, 0, 0], [0, 1, 0]])
    steps = Preprocessing(4, 4, (0, 0, 0), (1, 1, 1))
    attach(teacher, Description(labels=labels, preprocessing=steps, license="mit", name="a/b"))
    return teacher


def test_a_teacher_gets_its_own_input_and_its_outputs_go_by_name(photos):
    teacher, lows = colour_teacher(["red", "blue", "grey", "green"]), []
    teacher.register_forward_pre_hook(lambda _, args: lows.append(float(args[0].min())))
    module = ImageClassifier(TinyNet(), lr=0.05, teacher=teacher, distillation=1)
    run = trainer(max_epochs=8, check_val_every_n_epoch=8)
    run.fit(module, ImageFolderDataModule(photos, 8, 6, num_workers=0))
    assert run.callback_metrics["val/top1"] == 1
    assert min(lows) > -1e-3
    info = module.model.info
    assert (info.license, info.teacher) == ("mit", "a/b")
    assert (info.measured_count, info.chose_checkpoint) == (9, False)


def test_a_teacher_that_lacks_a_class_is_refused(photos):
    module = ImageClassifier(TinyNet(), teacher=colour_teacher(["red", "blue", "grey", "lime"]))
    with pytest.raises(PROMError, match="does not know the classes green"):
        trainer().fit(module, ImageFolderDataModule(photos, 8, 6))


@pytest.mark.parametrize(
    "kind", [lambda: ImageClassifier(TinyNet()), lambda: convert(UserModule())]
)
def test_a_loader_of_bytes_is_told_what_to_add(kind):
    data = TensorDataset(torch.zeros(4, 3, 8, 8, dtype=torch.uint8), torch.zeros(4).long())
    with pytest.raises(PROMError, match=r"uint8.*ToTensor"):
        trainer().fit(kind(), DataLoader(data, 4))
