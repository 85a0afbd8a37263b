"""The Trainer behind the commands."""

import logging
import os
import warnings
from collections.abc import Sequence

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy

from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.devices import checked_device
from csqpt_torch._support.validate import whole_number
from csqpt_torch._training.module import TomographyModule


def is_leader(devices: int) -> bool:
    """Whether this process will be rank 0, which alone writes. It is known before the ranks have met."""
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment().global_rank() == 0
    return devices == 1 or LightningEnvironment().local_rank() == 0


def train(
    module: TomographyModule, device: str, devices: int, logger: Logger | None, callbacks: Sequence[Callback]
) -> Trainer:
    """Run on `devices` ranks from `device` upwards, or on the ranks that torchrun has started."""
    first = checked_device(device)
    nodes = 1
    torchrun = TorchElasticEnvironment.detect()
    if torchrun:
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // devices
    devices = whole_number(devices, "devices", 1)
    chosen: int | list[int] = devices
    if first.type == "cuda":
        chosen = [checked_device(torch.device("cuda", first.index + number)).index for number in range(devices)]
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")  # advice for neural networks, and on unused GPUs
        trainer = Trainer(
            accelerator=first.type,
            devices=chosen,
            num_nodes=nodes,
            strategy=DDPStrategy(process_group_backend=_backend(first)) if devices * nodes > 1 else "auto",
            # Named, since Lightning would take a batch scheduler's variables for a request to distribute.
            plugins=[TorchElasticEnvironment() if torchrun else LightningEnvironment()],
            logger=logger or False,
            callbacks=list(callbacks),
            max_epochs=-1,
            log_every_n_steps=1,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        trainer.fit(module)
    return trainer


def _backend(device: torch.device) -> str:
    """Lightning would ask for NCCL on any GPU, but PyTorch for Windows has none. Gloo sums GPU tensors too."""
    if not torch.distributed.is_available():
        raise InputError("This build of PyTorch cannot run several ranks. Leave out --devices.")
    return "nccl" if device.type == "cuda" and torch.distributed.is_nccl_available() else "gloo"
