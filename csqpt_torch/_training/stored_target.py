"""The target as a checkpoint holds it: in plain values and tensors, and with no need of any other file."""

from functools import partial
from typing import Any

import numpy as np
import torch

from csqpt_torch._fit.settings import Settings
from csqpt_torch._physics.catalog import as_channel
from csqpt_torch._physics.channel import Channel, Stage
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers, resize
from csqpt_torch._physics.processes import NAMED

_EMPTY = 1e-24  # of the weight: an output level with less holds only rounding errors


def stored_target(settings: Settings, modes: int) -> str | dict[str, Any] | None:
    """Its name, if that gives the same operators again. Else its Kraus operators on the fit's inputs.

    A name does not if it is that of a file or of a `Process`, or if it has rounded a parameter.
    """
    if settings.target is None:
        return None
    target = as_channel(settings.target)
    name = settings.plain()["target"]
    kraus = _operators(target, settings.n_max_in, modes)
    from_catalog = all(stage.split(":")[0].strip().replace("_", "-") in NAMED for stage in name.split(","))
    if from_catalog and np.array_equal(kraus, _operators(as_channel(name), settings.n_max_in, modes)):
        return name
    return {"name": name, "modes": modes, "kraus": torch.from_numpy(kraus)}


def restored_target(target: Any) -> Any:
    """Undo `stored_target`. Any other value passes unchanged."""
    if not (isinstance(target, dict) and target.keys() == {"name", "modes", "kraus"}):
        return target
    kraus, modes = target["kraus"].cpu().numpy(), target["modes"]
    levels_out, levels_in = (levels_per_mode(dim, modes) for dim in kraus.shape[1:])
    stage = Stage(partial(resize, kraus, modes=modes, axes=(1, 2)), modes, levels_in, levels_out)
    return Channel(target["name"], (stage,))


def _operators(target: Channel, n_max_in: int, modes: int) -> np.ndarray:
    """Those that the fidelities use. `Channel.process` would drop the outputs above a cut-off, which they count."""
    kraus = target.action.kraus(min(n_max_in + 1, target.action.known_levels), modes)
    weights = (np.abs(kraus) ** 2).sum(axis=(0, 2))
    photons = photon_numbers(levels_per_mode(len(weights), modes), modes)
    levels_out = int(photons[:, weights > _EMPTY * weights.sum()].max(initial=0)) + 1
    return np.ascontiguousarray(resize(kraus, levels_out, modes, (1,)))
