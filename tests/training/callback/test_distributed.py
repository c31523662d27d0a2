import pytest
import torch
from sklearn.metrics import f1_score

from lightning_prom import convert
from tests.support import TinyNet, dataset, python

DDP = """
import os, torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback
from tests.support import TinyNet, loader, trained, trainer

class Counting(ImageClassifier):
    def on_validation_epoch_end(self):
        self.counted = sum(scores.count for scores in self._run.scores.values())
        super().on_validation_epoch_end()

torch.manual_seed(0)
network = trained(TinyNet())
torch.manual_seed(int(os.environ.get("LOCAL_RANK", 0)))
network.classifier[1].reset_parameters()  # a fresh head, which differs between the ranks
module = Counting(network, lr=0.01)
run = trainer(PROMCallback(), strategy="ddp", devices=2)
run.fit(module, ImageFolderDataModule(sys.argv[1], 8, 4))
counts = [module.counted]
[result] = run.validate(module, loader(9), verbose=False)
state = {name: value.detach() for name, value in module.model.named_parameters()}
torch.save((state, [*counts, module.counted]), f"rank{run.global_rank}.pt")
if run.is_global_zero:
    torch.save((module.model.state_dict(), result), "result.pt")
run.strategy.barrier()

# Rank 1 has no image of the first loader to score.
lone = run.validate(module, [loader(1), loader(2)], verbose=False)[0]
if run.is_global_zero:
    [alone] = trainer().validate(module, loader(1), verbose=False)  # with no help from rank 1
    assert abs(lone["val/loss/loader_0"] - alone["val/loss"]) < 1e-6
    assert lone["val/f1/loader_0"] == alone["val/f1"]
run.strategy.barrier()

def draws(*callbacks, **options):
    class Drawing(ImageClassifier):
        def on_train_batch_end(self, *_):
            drawn.append(torch.rand(()).item())

    drawn = []
    run = trainer(PROMCallback(), *callbacks, strategy="ddp", devices=2)
    run.fit(Drawing(TinyNet()), loader(), **options)
    return drawn

whole = draws(ModelCheckpoint(".", "{epoch}", save_top_k=-1))
torch.save((whole, draws(ckpt_path="epoch=0.ckpt")), f"draws{run.global_rank}.pt")
run.strategy.barrier()
"""

SPAWN = """
import pytest, torch
from lightning_prom import ImageClassifier, PROMCallback, convert
from tests.support import TinyNet, loader, trainer

if __name__ == "__main__":
    with pytest.raises(Exception, match=r"lightning_prom.convert\\(module\\)"):
        run = trainer(PROMCallback(), strategy="ddp_fork", devices=2)
        run.fit(ImageClassifier(TinyNet()), loader())
    module = convert(ImageClassifier(TinyNet()))
    trainer(PROMCallback(), strategy="ddp_spawn", devices=2).fit(module, loader())
    print("slope", module.model.features[2].weight.item())
"""


def test_ddp_ranks_agree_count_each_image_once_and_resume_their_own_random_numbers(photos):
    output = python(DDP, photos)
    (first, first_counts), (second, second_counts) = (torch.load(f"rank{n}.pt") for n in (0, 1))
    assert all(torch.equal(first[name], second[name]) for name in first)
    assert first["features.2.weight"] != 0
    assert (first_counts, second_counts) == ([5, 5], [4, 4])
    assert output.count("warm start: fitting") == 1

    (whole, resumed), (other_whole, other_resumed) = (torch.load(f"draws{n}.pt") for n in (0, 1))
    assert resumed == whole[2:] != other_whole[2:] == other_resumed

    (state, result), model = torch.load("result.pt"), convert(TinyNet()).eval()
    model.load_state_dict(state)
    images, labels = dataset(9)[:]
    assert abs(result["val/loss"] - torch.nn.functional.cross_entropy(model(images), labels)) < 1e-5
    guesses = model(images).argmax(1)
    assert result["val/f1"] == pytest.approx(f1_score(labels, guesses, average="macro"))


def test_spawning_trains_a_converted_model_and_refuses_a_float_one():
    assert float(python(SPAWN).split("slope")[-1]) != 0.25
