"""A small experiment, and a Trainer that adds nothing of its own."""

from lightning.pytorch import Trainer
from problems import AMPLITUDES, TWISTED

import csqpt_torch as cq

EXPERIMENT = cq.simulate(TWISTED, AMPLITUDES, samples=300)


def trainer(folder, **keywords):
    defaults = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    return Trainer(default_root_dir=folder, **{**defaults, "enable_model_summary": False, **keywords})
