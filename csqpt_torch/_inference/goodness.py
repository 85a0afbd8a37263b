"""The test of fit, or goodness of fit: do the data look like draws from the fitted process?"""

import numpy as np

from csqpt_torch._detectors.noise_model import Residual
from csqpt_torch._detectors.traits import traits_of
from csqpt_torch._experiment.experiment import Experiment, input_states, records_of
from csqpt_torch._physics.process import Process

FIT_TEST_LEVEL = 0.01  # a p-value below this is a failed test


def output_states(experiment: Experiment, process: Process) -> np.ndarray:
    """Each probe's output, with its probability of success as its trace."""
    states, _ = input_states(experiment, process.n_max_in + 1)
    return np.tensordot(states, process.tensor().numpy(), 2)


def goodness_of_fit(experiment: Experiment, process: Process) -> tuple[float, list[Residual]]:
    """The p-value and the residuals behind it, by the tests of the detector's noise model."""
    detector, outputs = experiment.detector, output_states(experiment, process)
    trials = [probe.trials or 0 for probe in experiment.probes] if experiment.heralded else None
    return traits_of(detector).noise.goodness(detector, records_of(experiment), outputs, trials)
