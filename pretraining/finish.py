"""Turn a finished run of `prom distill` into one of the zoo's bundled files.

    python pretraining/finish.py RUN PHOTOS

It chooses the input size on the training photos that were set aside, and only then measures the
file on the test photos. It writes the file and its recorded output, and prints the figures for
zoo/trained.py.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image
from sklearn.datasets import load_sample_image
from torch import Tensor, nn

import zoo
from lightning_prom import Engine
from lightning_prom.export.packing import pack
from lightning_prom.files import sha256_of, write_atomically
from lightning_prom.models.info import describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.training.distillation.photos import Folders
from zoo.starting import trained_network
from zoo.trained import DISTILLED_TEACHER, DISTILLED_TEST, EVEN_PHOTOS, IMAGENET_TERMS, MIXED_PHOTOS

ROOT = Path(__file__).parents[1]
OUTPUTS = ROOT / "tests/fixtures/zoo"
SIZES = (128, 160, 192, 224)
CROP = 0.95  # of the scaled photo, as for the teachers

Network = Callable[[Tensor], Tensor]


def nearest_size(student: Network, teacher: nn.Module, photos: Path) -> Preprocessing:
    """That at which the student's answers diverge least from the teacher's at its own size."""
    usual = describe(teacher).preprocessing
    assert usual is not None

    def answers(network: Network, preprocessing: Preprocessing) -> Tensor:
        batches = Folders([photos], preprocessing).set_aside()
        return torch.cat([network(batch) for batch in batches]).log_softmax(1)

    wanted, divergences = answers(teacher, usual), {}
    for size in SIZES:
        option = replace(usual, image_size=size, resize=int(size / CROP))
        given = answers(student, option)
        divergences[option] = F.kl_div(given, wanted, reduction="batchmean", log_target=True).item()
        agreement = (given.argmax(1) == wanted.argmax(1)).float().mean()
        print(f"{size} px: divergence {divergences[option]:.3f}, agreement {agreement:.1%}")
    return min(divergences, key=divergences.__getitem__)


def test_batches(listing: Path, preprocessing: Preprocessing) -> Iterator[tuple[Tensor, Tensor]]:
    rows = [line.rsplit(",", 1) for line in listing.read_text().splitlines()]
    for start in range(0, len(rows), 8):
        paths, classes = zip(*rows[start : start + 8], strict=True)
        images = [preprocessing.read(listing.parent / path) for path in paths]
        yield torch.stack(images), torch.tensor([*map(int, classes)])


def top1_and_top5(network: Network, preprocessing: Preprocessing, listing: Path) -> list[float]:
    batches = test_batches(listing, preprocessing)
    hits = torch.cat([network(x).topk(5).indices == y[:, None] for x, y in batches])
    return [round(hits[:, :guesses].sum().item() / len(hits), 4) for guesses in (1, 5)]


def record_output(name: str, model: nn.Module) -> None:
    image = model.info.transform()(Image.fromarray(load_sample_image("china.jpg")))
    logits, classes = model(image[None])[0].topk(5)
    recorded = {n: round(v, 2) for n, v in zip(classes.tolist(), logits.tolist(), strict=True)}
    write_atomically(OUTPUTS / f"{name}.json", f"{json.dumps(recorded)}\n".encode())


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--base", help="the set of weights that it inherited from")
    options = parser.parse_args()

    model = zoo.load(options.run)
    facts, engine = describe(model), Engine(model, threads=torch.get_num_threads())
    assert facts.architecture
    teacher = trained_network(DISTILLED_TEACHER, None)
    is_even = facts.data == "even"  # the folder that it learned from
    photos = options.photos / ("even" if is_even else "train")
    preprocessing = nearest_size(engine, teacher, photos)
    top1, top5 = top1_and_top5(engine, preprocessing, options.photos / "test/dataset.txt")
    facts = replace(
        facts,
        preprocessing=preprocessing,
        data=EVEN_PHOTOS if is_even else MIXED_PHOTOS,
        accuracy=top1,
        accuracy_top5=top5,
        measured_on=DISTILLED_TEST,
        license=IMAGENET_TERMS,
        base=options.base or facts.base,
    )
    path = ROOT / f"zoo/weights/{facts.architecture}.distilled.safetensors"
    shipped = zoo.load(write_atomically(path, pack(model, facts)))
    record_output(path.stem, shipped)
    figures = {
        "sha256": sha256_of(path),
        "teacher": facts.teacher,
        "image_size": preprocessing.image_size,
        "accuracy": top1,
        "file_mb": round(path.stat().st_size / 1e6, 2),
        "energy_uj_7nm": round(shipped.info.energy_uj_7nm, 1),
    }
    print(facts.architecture, *(f"{key}={value!r}," for key, value in figures.items()))


if __name__ == "__main__":
    main()
