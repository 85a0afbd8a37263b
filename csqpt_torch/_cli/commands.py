"""The commands that run no Trainer: simulate, inspect and plan."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from csqpt_torch._cli import output as status
from csqpt_torch._cli.arguments import given
from csqpt_torch._cli.output import show
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.traits import detector_class
from csqpt_torch._experiment import simulation
from csqpt_torch._experiment.experiment import Experiment, event_word
from csqpt_torch._io.experiment.inspection.summary import describe_experiment
from csqpt_torch._io.experiment.keys import complex_numbers
from csqpt_torch._io.experiment.loading import load_experiment
from csqpt_torch._io.experiment.saving.files import save_experiment
from csqpt_torch._io.experiment.saving.instruments import save_as_shots, save_as_traces
from csqpt_torch._physics.catalog import as_channel
from csqpt_torch._physics.channel import Channel
from csqpt_torch._planning import plan as planning
from csqpt_torch._support.errors import InputError

_RING_PHASES = 4  # the default probes of a process with no symmetry lie on rings of so many
_DECIMALS = 4  # of their amplitudes


def simulate(options: Namespace) -> int:
    """csqpt simulate."""
    channel = as_channel(options.process)
    device = detector(options)
    if hasattr(options, "probes"):
        probes = [tuple(complex_numbers(text.strip("()").split(","), "--probes")) for text in options.probes]
    else:
        probes = _default_probes(channel, device)
    keywords = given(options, "samples", "seed", "noiseless", "photons", "phases", "reference_beam")
    experiment = simulation.simulate(channel, probes, detector=device, **keywords)
    path = _save(experiment, options)
    show(f"Wrote {path}: {len(experiment.probes)} probes, {experiment.events:,.0f} {event_word(experiment)}.")
    return status.DONE


def _save(experiment: Experiment, options: Namespace) -> Path:
    """In the form that the flags ask for."""
    if hasattr(options, "single_shots") and hasattr(options, "trace_points"):
        raise InputError("--single-shots and --trace-points are for different detectors. Give one of them.")
    if hasattr(options, "single_shots"):
        return save_as_shots(experiment, options.out, **given(options, "seed", "overwrite"))
    if hasattr(options, "trace_points"):
        return save_as_traces(experiment, options.out, options.trace_points, **given(options, "seed", "overwrite"))
    return save_experiment(experiment, options.out, **given(options, "overwrite"))


def inspect(options: Namespace) -> int:
    """csqpt inspect."""
    show(describe_experiment(load_experiment(options.experiment)))
    return status.DONE


def plan(options: Namespace) -> int:
    """csqpt plan."""
    keywords = given(options, "photons", "efficiency", "samples", "process", "phase_invariant", "runs", "seed")
    show(str(planning.plan(**keywords)))
    return status.DONE


def detector(options: Namespace) -> Detector:
    """The detector that the flags describe."""
    kind = getattr(options, "detector", "homodyne")
    keywords = given(options, "efficiency", "added_noise", "readout_error", "saturation", "phase_noise", "dark_noise")
    keywords |= given(options, "noise", "full_scale")
    for name, value in keywords.items():
        if name not in [field.name for field in dataclasses.fields(detector_class(kind))]:
            raise InputError(f"--{name.replace('_', '-')} does not apply to a {kind} detector. Set --detector.")
        if isinstance(value, list) and len(value) == 1:
            keywords[name] = value[0]
    return detector_class(kind)(**keywords)


def _default_probes(channel: Channel, device: Detector) -> list[Any]:
    """The paper's four, unless real amplitudes of one mode cannot determine the process."""
    if channel.action.modes == 2 or not device.allows(1):
        return list(simulation.two_mode_probes())
    if channel.action.is_phase_invariant():
        return list(simulation.PAPER_PROBES)
    turns = np.exp(2j * np.pi * np.arange(_RING_PHASES) / _RING_PHASES)
    # Each ring is turned by π/4 against the last.
    rings = [radius * turns * 1j ** (number / 2) for number, radius in enumerate(simulation.PAPER_PROBES[1:])]
    return [0, *np.concatenate(rings).round(_DECIMALS)]
