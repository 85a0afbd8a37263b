"""A piezo's sweep, simulated."""

import math

import numpy as np

from csqpt_torch._detectors.base import Detector, Shots
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneSamples
from csqpt_torch._detectors.sweeps.record import HomodyneSweep

_FRINGES = 4.3  # in a sweep
_BOW = 0.2  # the speed at either end differs from the mean by this share, as a piezo's does
_WOBBLE, _WOBBLES = 0.3, 2.5  # rad, and how many in a sweep


def draw_sweep(
    detector: Detector, output: np.ndarray, reference: np.ndarray | None, samples: int, rng: np.random.Generator
) -> HomodyneSweep:
    """One uneven ramp from a random phase. Detectors that are alike measure the `output` and the `reference` state."""
    time = np.linspace(0, 1, samples)
    start, wobble_start = rng.uniform(0, math.tau, 2)
    phase = start + math.tau * _FRINGES * (time + _BOW * time * (time - 1))
    phase += _WOBBLE * np.sin(math.tau * _WOBBLES * time + wobble_start)

    def measured(state: np.ndarray) -> np.ndarray:
        record = detector.draw(state, Shots(samples, phase, rng))
        assert isinstance(record, HomodyneSamples)
        return record.quadrature

    return HomodyneSweep(measured(output), None if reference is None else measured(reference))
