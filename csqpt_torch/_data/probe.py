"""One input state, with what was recorded for it."""

import copy
import functools
from typing import Any

import numpy as np

from csqpt_torch._console import printable
from csqpt_torch._data.reference import MeasuredAmplitude
from csqpt_torch._data.sweeps import aligned
from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.sweeps.record import HomodyneSweep
from csqpt_torch._errors import InputError
from csqpt_torch._physics.fock import coherent_ket, levels_per_mode, resize
from csqpt_torch._physics.foreign import is_qiskit
from csqpt_torch._physics.states import State, read_state
from csqpt_torch._validate import PerMode, finite_array, per_mode, real_number

_UNMEASURED = "α from a reference"
_LARGEST_AMPLITUDE = 10.0
_LARGEST_ERROR = 0.5  # as much as the vacuum's own noise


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
        self._state = InputState(alpha=alpha, ket=ket, rho=rho) if reference is None else _unmeasured(reference)
        self.alpha_error = _checked_error(alpha_error, self._state.amplitudes)
        self.data = data
        self.trials = _checked_trials(data.events, trials, success_probability)
        self.label = self._state.name if label is None else str(label)
        if isinstance(data, HomodyneSweep):
            self._take_sweep(data, trials)

    def _take_sweep(self, sweep: HomodyneSweep, trials: float | None) -> None:
        """A sweep loses some samples, and their share of the trials. One from another probe has done so already."""
        if not self._state.fits(1):
            raise InputError("A sweep is of one mode, and this probe's state is not. For two modes, record the phases.")
        if trials is not None and sweep.origin is None:
            self.trials = (_checked_trials(len(sweep.kept), trials, None) or 0) * sweep.events / len(sweep.kept)
            self.trials = max(self.trials, sweep.events)
        self.data = aligned(sweep, self._state.alone(), self.reference)

    @property
    def alpha(self) -> complex | tuple[complex, ...] | None:
        """The coherent amplitude, or the pair of them; None for any other state, or until a reference is measured."""
        if self.reference is not None and not self.measured:
            return None
        amplitudes = self._state.amplitudes
        return amplitudes[0] if amplitudes and len(amplitudes) == 1 else amplitudes

    @property
    def rho(self) -> np.ndarray | None:
        """The density matrix; None for a coherent state, which has no cut-off yet."""
        return self._state.rho

    def __repr__(self) -> str:
        heralds = "" if self.trials is None else f", trials={self.trials:g}"
        return printable(f"Probe({self._state.name}, {self.data}{heralds})")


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
        other.data = aligned(probe.data, other._state.alone(), probe.reference)
    return other


def with_records(probe: Probe, data: Record, reference: Record | None) -> Probe:
    """A copy with the same events in another form."""
    other = copy.copy(probe)
    other.data, other.reference = data, reference
    if isinstance(data, HomodyneSweep):
        other._take_sweep(data, probe.trials)
    return other


def _checked_reference(reference: Any, states: tuple[Any, ...]) -> Record | None:
    if reference is not None and not isinstance(reference, Record):
        raise InputError(f"reference must be a record, as data is, got {type(reference).__name__}.")
    if reference is not None and any(state is not None for state in states):
        raise InputError("A probe with a reference takes its state from it. Leave out alpha, ket and rho.")
    return reference


def _unmeasured(reference: Record) -> "InputState":
    """Holds the place of a coherent state, until an experiment supplies the detector that measures it."""
    state = InputState(alpha=np.zeros(reference.modes or 1))
    state.name = _UNMEASURED
    return state


def _checked_error(given: Any, amplitudes: tuple[complex, ...] | None) -> PerMode:
    error = per_mode(0.0 if given is None else given, "alpha_error", lambda v, n: real_number(v, n, 0, _LARGEST_ERROR))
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
    if trials < events * (1 - 1e-12):
        raise InputError(
            f"There are fewer trials ({trials:,.0f}) than samples ({events:,.0f}). "
            "trials counts every attempt, the successful ones included."
        )
    return max(trials, events)


class InputState:
    """A coherent state of one or two modes, or any density matrix."""

    def __init__(self, *, alpha: Any = None, ket: Any = None, rho: Any = None) -> None:
        if sum(value is not None for value in (alpha, ket, rho)) != 1:
            raise InputError("A probe needs exactly one of alpha, ket and rho, or else a reference.")
        self.amplitudes: tuple[complex, ...] | None = None
        self.given: State | None = None
        if alpha is None:
            self.given = read_state(ket, "ket", "ket") if rho is None else read_state(rho, "rho", "rho")
            self.name = f"{'ket' if rho is None else 'density matrix'} of dimension {len(self.given.rho)}"
            return
        if is_qiskit(alpha):
            raise InputError(f"alpha must be an amplitude, got a {type(alpha).__name__}. Give a state as ket or rho.")
        amplitudes = finite_array(alpha, "alpha", complex)
        if amplitudes.shape not in ((), (1,), (2,)):
            raise InputError(f"alpha must be one amplitude, or two for two modes; got shape {amplitudes.shape}.")
        if np.abs(amplitudes).max() > _LARGEST_AMPLITUDE:
            raise InputError(
                f"alpha has size {np.abs(amplitudes).max():.4g}, which no cut-off can hold. "
                "Give it in photon units, so that |alpha|² is the mean photon number."
            )
        self.amplitudes = tuple(complex(value) for value in amplitudes.reshape(-1))
        words = (f"{a.real:.4g}{a.imag:+.4g}i" if a.imag else f"{a.real:.4g}" for a in self.amplitudes)
        self.name = f"α = {', '.join(words)}"

    @property
    def rho(self) -> np.ndarray | None:
        """The density matrix; None for a coherent state."""
        return None if self.given is None else self.given.rho

    @property
    def fewest_modes(self) -> int:
        """2 if it is known to be of two modes, and otherwise 1."""
        return len(self.amplitudes or ()) if self.given is None else self.given.modes or 1

    def fits(self, modes: int) -> bool:
        """Whether this can be a state of so many modes."""
        if self.given is not None:
            return self.given.fits(modes)
        return len(self.amplitudes or ()) == modes

    def cropped(self, levels: int, modes: int) -> np.ndarray:
        """The density matrix on `levels` in each mode, not renormalised."""
        if self.rho is not None:
            return resize(self.rho, levels, modes, (0, 1))
        ket = functools.reduce(np.kron, (coherent_ket(alpha, levels) for alpha in self.amplitudes or ()))
        return np.outer(ket, ket.conj())

    def alone(self) -> np.ndarray:
        """The density matrix of one mode, on as many levels as show its phase."""
        return self.rho if self.rho is not None else self.cropped(2, 1) / self.cropped(1, 1)

    def levels_needed(self, modes: int, lost: float) -> int:
        """The fewest levels in each mode that leave out no more than `lost` of the weight."""
        if self.rho is not None:
            own = levels_per_mode(len(self.rho), modes)
            weights = self.rho.diagonal().real.reshape((own,) * modes)
            return next((n for n in range(1, own) if 1 - weights[(slice(n),) * modes].sum() <= lost), own)
        inside = np.prod([(np.abs(coherent_ket(alpha, 250)) ** 2).cumsum() for alpha in self.amplitudes or ()], axis=0)
        return int(np.argmax(inside[-1] - inside <= lost)) + 1
