"""A Trainer that really runs one process on each of its devices, and what those share."""

from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import nn

from lightning_prom.errors import PROMError


def new_trainer(**options: Any) -> Trainer:
    """`options["plugins"]` is a list, if given.

    Under SLURM, Lightning starts no processes. A job of one task with eight GPUs would use one of
    them, on an eighth of the images.
    """
    trainer = Trainer(**options)
    wanted = trainer.num_devices * trainer.num_nodes
    if trainer.world_size == wanted:
        return trainer
    if trainer.world_size > 1 or trainer.num_nodes > 1:
        raise PROMError(
            f"The job has {trainer.world_size} processes for {wanted} devices. Start one for each, "
            f"as with srun --nodes={trainer.num_nodes} --ntasks-per-node={trainer.num_devices}."
        )
    options["plugins"] = [*options.get("plugins", []), LightningEnvironment()]
    return Trainer(**options)


def take_from_first_rank(network: nn.Module) -> None:
    for tensor in (*network.parameters(), *network.buffers()):
        shared = tensor.detach().contiguous()
        torch.distributed.broadcast(shared, src=0)
        tensor.detach().copy_(shared)
