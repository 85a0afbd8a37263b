"""One input state, with what was recorded for it."""

import copy
import functools
from typing import Any

import numpy as np

from csqpt_torch._compat import pickles
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.response import MeasuredAmplitude
from csqpt_torch._experiment.input_state import InputState
from csqpt_torch._preprocess.sweeps.origin import aligned
from csqpt_torch._preprocess.sweeps.record import HomodyneSweep
from csqpt_torch._support.console import printable
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import PerMode, per_mode, real_number

_UNMEASURED = "α from a reference"
_LARGEST_ERROR = 0.5  # as much as the vacuum's own noise
_ROUNDING = 1e-12  # the share by which trials may fall short of the events


class Probe:
    """An input state and the data taken with it.

    Give the state as exactly one of `alpha` (a coherent amplitude in photon units, or a pair for two modes),
    `ket` (normalised on reading) and `rho`. Arrays, tensors and the states of QuTiP and Qiskit are accepted.

    In their place, `reference` is a record of the same coherent probe with the box bypassed. An `Experiment` holds
    a copy of the probe, whose `alpha` is measured from that. `measured` has each mode's `alpha` and `covariance`.

    `alpha_error` is one standard deviation of the real part of `alpha`, and of its imaginary part, apart from
    those of other probes. Two modes err apart too, and may have a value each.

    For a heralded process give `trials`, the attempts behind the data, or the `success_probability`. Where a
    `HomodyneSweep` leaves samples out, the attribute `trials` is less their share.
    `label` names the probe in messages and plots.
    """

    def __init__(
        self,
        *,
        alpha: Any = None,
        ket: Any = None,
        rho: Any = None,
        data: Record,
        trials: float | None = None,
        success_probability: float | None = None,
        label: str | None = None,
        alpha_error: Any = 0.0,
        reference: Record | None = None,
    ) -> None:
        if not isinstance(data, Record):
            raise InputError(
                f"data must be a record such as HomodyneSamples(phase, quadrature), got {type(data).__name__}."
            )
        self.reference = _checked_reference(reference, (alpha, ket, rho))
        self.measured: tuple[MeasuredAmplitude, ...] = ()
        self.sent = InputState(alpha=alpha, ket=ket, rho=rho) if reference is None else _unmeasured(reference)
        self.alpha_error = _checked_error(alpha_error, self.sent.amplitudes)
        self.data = data
        if not data.can_herald and (trials is not None or success_probability is not None):
            raise InputError(
                "Grids of averaged values cannot describe a process that may fail: a mean over the successes alone is "
                "not linear in the process, so no optimum could be certified. Give parity counts, with their trials. "
                "Or leave out trials, and fit each grid as a state (n_max_in = 0)."
            )
        self.trials = _checked_trials(data.events, trials, success_probability)
        self.label = self.sent.name if label is None else str(label)
        if isinstance(data, HomodyneSweep):
            _take_sweep(self, data, trials)

    @property
    def alpha(self) -> complex | tuple[complex, ...] | None:
        """The coherent amplitude, or the pair of them; None for any other state, or until a reference is measured."""
        if self.reference is not None and not self.measured:
            return None
        amplitudes = self.sent.amplitudes
        return amplitudes[0] if amplitudes and len(amplitudes) == 1 else amplitudes

    @property
    def rho(self) -> np.ndarray | None:
        """The density matrix; None for a coherent state, which has no cut-off yet."""
        return self.sent.rho

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.probe(state, InputState))

    def __repr__(self) -> str:
        heralds = "" if self.trials is None else f", trials={self.trials:g}"
        return printable(f"Probe({self.sent.name}, {self.data}{heralds})")


def with_amplitudes(probe: Probe, measured: tuple[MeasuredAmplitude, ...]) -> Probe:
    """A copy that has the amplitudes which a detector found in the probe's reference."""
    default_label = InputState(alpha=probe.alpha).name if probe.measured else _UNMEASURED
    other = Probe(
        alpha=[mode.alpha for mode in measured],
        alpha_error=probe.alpha_error,
        data=probe.data,
        trials=probe.trials,
        label=None if probe.label == default_label else probe.label,
    )
    other.reference, other.measured = probe.reference, measured
    if isinstance(probe.data, HomodyneSweep):
        other.data = aligned(probe.data, other.sent.alone(), probe.reference)
    return other


def with_records(probe: Probe, data: Record, reference: Record | None) -> Probe:
    """A copy with the same events in another form."""
    other = copy.copy(probe)
    other.data, other.reference = data, reference
    if isinstance(data, HomodyneSweep):
        _take_sweep(other, data, probe.trials)
    return other


def _take_sweep(probe: Probe, sweep: HomodyneSweep, trials: float | None) -> None:
    """A sweep loses some samples, and their share of the trials. One from another probe has done so already."""
    if not probe.sent.fits(1):
        raise InputError("A sweep is of one mode, and this probe's state is not. For two modes, record the phases.")
    if trials is not None and sweep.origin is None:
        recorded = len(sweep.kept)
        all_trials = _checked_trials(recorded, trials, None) or 0
        probe.trials = max(all_trials * sweep.events / recorded, sweep.events)
    probe.data = aligned(sweep, probe.sent.alone(), probe.reference)


def _checked_reference(reference: Any, states: tuple[Any, ...]) -> Record | None:
    if reference is not None and not isinstance(reference, Record):
        raise InputError(f"reference must be a record, as data is, got {type(reference).__name__}.")
    if reference is not None and any(state is not None for state in states):
        raise InputError("A probe with a reference takes its state from it. Leave out alpha, ket and rho.")
    return reference


def _unmeasured(reference: Record) -> InputState:
    """Holds the place of a coherent state, until an experiment supplies the detector that measures it."""
    state = InputState(alpha=np.zeros(reference.modes or 1))
    state.name = _UNMEASURED
    return state


def _checked_error(given: Any, amplitudes: tuple[complex, ...] | None) -> PerMode:
    check = functools.partial(real_number, low=0, high=_LARGEST_ERROR)
    error = per_mode(0.0 if given is None else given, "alpha_error", check)
    if np.any(error) and amplitudes is None:
        raise InputError("alpha_error means nothing for a probe that is not given by its amplitude. Remove it.")
    if isinstance(error, tuple) and len(amplitudes or ()) != 2:
        raise InputError("alpha_error is a pair, but the probe has one mode. Give one number, for both parts of alpha.")
    return error


def _checked_trials(events: float, trials: float | None, success_probability: float | None) -> float | None:
    if success_probability is not None:
        if trials is not None:
            raise InputError("Give trials or success_probability, not both.")
        if not events:
            raise InputError("A probe with no samples needs trials, not success_probability.")
        return events / real_number(success_probability, "success_probability", 0, 1, above=True)
    if trials is None:
        if not events:
            raise InputError("The probe has no samples. Give it data, or give trials if it never succeeded.")
        return None
    trials = real_number(trials, "trials", 0, above=True)
    if trials < events * (1 - _ROUNDING):
        raise InputError(
            f"There are fewer trials ({trials:,.0f}) than samples ({events:,.0f}). "
            "trials counts every attempt, the successful ones included."
        )
    return max(trials, events)
