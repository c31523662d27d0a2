"""python -m graft VARIANT PHOTOS SURVEY RUN, in the folder pretraining"""

import argparse
import io
import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from graft.embedding import embedded
from graft.fitting import fit_stages, fit_together
from graft.network import LAYOUTS, Graft
from graft.teacher import measure, stem_of
from lightning_prom.export.packing import pack
from lightning_prom.files import write_atomically
from lightning_prom.models.info import describe
from lightning_prom.training.distillation.balance import Survey
from lightning_prom.training.distillation.photos import Folders
from zoo.cli.process import keep_freed_memory
from zoo.folders import WEIGHTS_FILE
from zoo.starting import trained_network
from zoo.trained import DISTILLED_TEACHER

STORED, STORED_SIZE = 4000, 160
CROP, BATCH = 128, 16


def resnext(
    name: str, teacher: Any, photos: Folders, weights: Tensor, minutes: float, checkpoint: Path
) -> nn.Module:
    def save() -> None:
        torch.save((graft.state_dict(), graft.spreads), content := io.BytesIO())
        write_atomically(checkpoint, content.getvalue())

    crops = iter(photos.crops(STORED_SIZE, BATCH, weights))
    images = torch.cat([*itertools.islice(crops, 8)])
    spreads, importances = measure(teacher, images)
    graft = Graft(name, teacher, spreads)
    if checkpoint.exists():
        state, graft.spreads = torch.load(checkpoint)
        graft.load_state_dict(state)
    else:
        batches = itertools.islice(crops, STORED // BATCH)
        stems = torch.cat([stem_of(teacher, batch).half() for batch in batches])
        fit_stages(graft, teacher, stems, importances)
        save()
    fit_together(graft, teacher, photos.crops(CROP, BATCH, weights), minutes)
    save()
    return embedded(graft, teacher, images)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variant", choices=LAYOUTS)
    for name in ("photos", "survey", "run"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--minutes", type=float, default=15, help="for training it as a whole")
    options = parser.parse_args()
    keep_freed_memory()
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    teacher: Any = trained_network(DISTILLED_TEACHER, None).requires_grad_(False)
    teacher.to(memory_format=torch.channels_last)
    facts = describe(teacher)
    assert facts.preprocessing is not None
    photos = Folders([options.photos], facts.preprocessing)
    survey = Survey.empty(len(photos), teacher.fc.out_features)
    survey.load(options.survey, photos.fingerprint)

    plan = (survey.weights(), options.minutes, options.run / "stages.pt")
    network = resnext(options.variant, teacher, photos, *plan)
    facts = facts.after_training(same_head=True)
    facts = replace(facts, architecture=options.variant, teacher=DISTILLED_TEACHER)
    write_atomically(options.run / WEIGHTS_FILE, pack(network, facts))


if __name__ == "__main__":
    main()
