"""The entry function."""

import time
from typing import Any

import torch

from csqpt_torch._experiment.experiment import Experiment, checked_experiment
from csqpt_torch._fit.assessment import announced
from csqpt_torch._fit.model import fit_in_place, model_for
from csqpt_torch._fit.settings import checked_settings
from csqpt_torch._physics.catalog import ProcessLike
from csqpt_torch._results.result import Result
from csqpt_torch._support.machine.devices import checked_device


def fit(
    experiment: Experiment,
    *,
    n_max: int | None = None,
    n_max_in: int | None = None,
    keep: int | None = None,
    phase_invariant: bool = False,
    method: str = "auto",
    tolerance: float = 0.1,
    exact: bool = False,
    dilution: float | str | None = None,
    rescale: float = 1.0,
    max_iterations: int | None = None,
    target: ProcessLike | None = None,
    intervals: bool = False,
    trusted_width: float = 0.2,
    code: Any = None,
    gate: Any = None,
    input_state: Any = None,
    target_state: Any = None,
    device: str | torch.device = "cpu",
) -> Result:
    """Find the process of maximum likelihood, with a certificate of how near the maximum it is.

    It writes no files. Every doubt about the answer is in `result.warnings`, and is issued as a `TomographyWarning`.

    Args:
        experiment: The probes, their data and the detector.
        n_max: The photon-number cut-off of each mode. Default: the output's is chosen from the data, and the
            input's from the probes.
        n_max_in: Another cut-off for the input. 0 with one probe is state tomography.
        keep: The paper's second cut-off: `result.process` is cropped to it after the fit.
        phase_invariant: Impose that the process commutes with a phase shift (common to both, for two modes).
        method: "auto" is RER, finished by Newton steps where that is quicker. "rer" is the pure update. The others
            are "rer-plain", "newton", "lbfgs", "adam" and "projected".
        tolerance: Stop when no process can have a log-likelihood higher by this many nats.
        exact: Use every sample as it is. By default, many samples are finely binned.
        dilution: For "rer-plain", which it implies: a fixed μ (default 1), "optimal" or "adaptive".
        rescale: For a heralded process, the paper's factor on all success rates. It is undone in the result, and
            amounts to assuming that no input succeeds more often than 1 / rescale.
        max_iterations: Give up after this many solver steps. Default: a generous number for each method.
        target: A channel, a process or the name of one, for `result.fidelity`.
        intervals: Also find 95% intervals on the transition table, and `result.trusted_n_max`.
        trusted_width: A row is trusted if all its intervals are narrower than this.
        code: Code words, for `result.gate`: kets, a file with one in each row, or a name such as "binomial".
        gate: What the process should do on that code: a matrix, a file, or a name such as "H". Default: nothing.
        input_state: Any input, for `result.output`: a ket, a density matrix, a file, or a name such as "fock:1".
        target_state: What that output, or the state of state tomography, should be. It is given in the same ways.
        device: "cpu", "cuda" or "cuda:1".

    >>> from csqpt_torch import simulate
    >>> result = fit(simulate("attenuation:0.5", samples=20_000), phase_invariant=True)
    >>> result.converged, round(float(result.process.transition_table()[1, 1]), 1)
    (True, 0.5)
    """
    keywords = {name: value for name, value in locals().items() if name not in ("experiment", "device")}
    started = time.perf_counter()
    device = checked_device(device)
    settings = checked_settings(checked_experiment(experiment), **keywords)
    with torch.inference_mode(False):
        model = model_for(experiment, settings, device)
    return announced(fit_in_place(model, experiment, settings, started))
