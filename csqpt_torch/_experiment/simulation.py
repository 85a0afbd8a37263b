"""Simulated experiments. The states live in a space large enough that truncation does not matter."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from csqpt_torch._detectors.base import Detector, Shots
from csqpt_torch._detectors.custom import CustomDetector
from csqpt_torch._detectors.photons.yes_no import YesNo
from csqpt_torch._detectors.quadratures.homodyne import Homodyne
from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneSamples
from csqpt_torch._detectors.record import Record
from csqpt_torch._experiment.experiment import Experiment, checked_detector, fewest_modes
from csqpt_torch._experiment.input_state import InputState
from csqpt_torch._experiment.probe import Probe
from csqpt_torch._physics.catalog import ProcessLike, as_channel
from csqpt_torch._physics.channel import Channel
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers, resize
from csqpt_torch._physics.foreign import labelled
from csqpt_torch._preprocess.sweeps.record import HomodyneSweep
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import MAX_SAMPLES, require_memory
from csqpt_torch._support.validate import finite_array, flag, whole_number

PAPER_PROBES = (0.0, 0.3125, 0.625, 0.9375)  # those of Anis and Lvovsky
_ROUNDING = 1e-9  # a probability of success that is this near to 1 is 1
_NEVER = 1e-15  # and one that is below this is 0
_LOST_INPUT = 1e-15  # of a probe's weight may be cut off
_EMPTY_LEVEL = 1e-16  # an output ends at the last level with more of its weight
_MOST_NOISELESS = 1e15  # events, which double precision still counts one by one
_BYTES_PER_SAMPLE = 48  # allowed for, while samples are drawn
# The probes of two modes: the amplitudes that go into one mode alone, and those that go into both.
_SINGLE_SIZES = (0.25, 0.4, 0.55)
_RINGS = ((0.27, 0.0), (0.37, 0.5), (0.45, 0.25))  # the amplitude, and the first relative phase as a share of a step
_RING_PHASES = 5  # relative phases, in even steps
_RING_DECIMALS = 4  # to which the amplitudes are rounded
_FRINGES = 4.3  # in a sweep
_BOW = 0.2  # the speed at either end differs from the mean by this share, as a piezo's does
_WOBBLE, _WOBBLES = 0.3, 2.5  # rad, and how many in a sweep


def simulate(
    process: ProcessLike,
    probes: Iterable[Any] = PAPER_PROBES,
    *,
    samples: int | Iterable[int] = 100_000,
    detector: Detector | None = None,
    phases: Any = None,
    displacements: Any = None,
    photons: Any = None,
    settings: Any = None,
    noiseless: bool = False,
    seed: int | None = 0,
    modes: int | None = None,
    reference_beam: bool = False,
) -> Experiment:
    """Send probes through a process, and measure the outputs.

    Args:
        process: A channel, a `Process`, a saved one, or a name such as "attenuation:0.8,kerr:0.1".
        probes: Each is a coherent amplitude, a *tuple* of two for two modes, or a ket or density matrix
            (list, array, tensor, or state of QuTiP or Qiskit). The default is the paper's four.
        samples: Recorded events for each probe. If the process can fail, the trials behind them are drawn too.
            The points of a Wigner grid share them as shots, unless the detector has its `noise`.
        detector: Default: ideal homodyne.
        phases: Fixed homodyne phases in radians. Default: uniformly random. "scan" gives an uneven sweep
            whose phase is not recorded, but recovered.
        displacements: The settings of a detector that displaces. Default: 60 that cover each output, or for a
            Wigner detector a square grid.
        photons: The numbers that a yes-or-no detector asks about, each at every displacement. Default: 0, 1 and 2.
        settings: Those of a `CustomDetector`: a number, or a row of numbers, for each.
        noiseless: Give exact marginals, scaled to `samples`, in place of a Monte Carlo draw.
        seed: The same seed gives the same data. None draws a fresh one.
        modes: 1 or 2. Default: 2 if the process, a probe or the detector shows two. A plain array shows nothing.
        reference_beam: With phases="scan", also record the unprocessed probe's quadrature.

    >>> simulate("attenuation:0.5", [0, 0.5j], samples=1000)
    Experiment(2 probes, 2,000 events, Homodyne(efficiency=1.0))
    """
    channel = as_channel(process)
    detector = checked_detector(detector)
    is_scan = isinstance(phases, str) and phases == "scan"
    if flag(reference_beam, "reference_beam") and not is_scan:
        raise InputError('A reference beam belongs to a sweep. Give phases="scan", or --scan, as well.')
    given = {"phases": None if is_scan else phases, "displacements": displacements, "settings": settings}
    own_settings = _own_settings(detector, given, photons)
    if not _is_list(probes):
        raise InputError(f"probes must be a list of amplitudes or states, got {type(probes).__name__}.")
    keywords = [_state_keyword(probe) for probe in probes]
    states = [InputState(**keyword) for keyword in keywords]
    sizes = _sample_sizes(samples, len(states), noiseless)
    modes = _checked_modes(modes, channel, states, detector)
    if is_scan and (noiseless or modes == 2 or not isinstance(detector, Homodyne)):
        raise InputError("A sweep is of single homodyne samples of one mode, with their noise. Leave out the scan.")

    outputs = [_output(channel, state, modes) for state in states]
    success = np.array([output.trace().real for output in outputs])
    if success.max() > 1 + _ROUNDING or success.max() < _NEVER:
        raise InputError(
            f"{channel.name} succeeds with probability {success.max():.4g} for the probe "
            f"{states[success.argmax()].name}, which is not in (0, 1]. Change its strength or the probes."
        )
    rng = None if noiseless else _generator(seed)
    possible = success > _NEVER
    events = np.where(possible, sizes, 0)
    may_fail = success.min() < 1 - _ROUNDING
    trials = _trials(events, success.clip(_NEVER, 1), rng) if may_fail else [None] * len(states)
    result = []
    for index, keyword in enumerate(keywords):
        state = outputs[index] / success[index] if possible[index] else np.ones((1, 1), dtype=complex)
        data: Record
        if is_scan and rng is not None and events[index]:
            beam = _output(as_channel("identity"), states[index], 1) if reference_beam else None
            data = draw_sweep(detector, state, beam, int(events[index]), rng)
        else:
            data = detector.draw(state, Shots(int(events[index]), own_settings, rng, modes, photons))
        result.append(Probe(**keyword, data=data, trials=trials[index]))
    return Experiment(result, detector)


def two_mode_probes() -> list[tuple[complex, complex]]:
    """22 pairs of faint amplitudes that determine a process which is invariant under a common phase."""
    pairs = [(0j, 0j)]
    for size in _SINGLE_SIZES:
        pairs += [(complex(size), 0j), (0j, complex(size))]
    for size, first in _RINGS:
        for step in range(_RING_PHASES):
            second = size * np.exp(2j * np.pi * (step + first) / _RING_PHASES)
            pairs.append((complex(size), complex(np.round(second, _RING_DECIMALS))))
    return pairs


def _own_settings(detector: Detector, given: dict[str, Any], photons: Any) -> Any:
    """Of the arguments that may hold settings, the one that is this detector's. Any other is refused."""
    for name, value in given.items():
        if value is None or (name == detector.setting and finite_array(value, name, complex).size):
            continue
        if isinstance(detector, CustomDetector):
            raise InputError(f"Give the settings of {type(detector).__name__} as a list, as in settings=[0, 0.5].")
        raise InputError(f"These {name} are not settings of a {detector.kind} detector. Leave them out.")
    if photons is not None and not (isinstance(detector, YesNo) and finite_array(photons, "photons").size):
        raise InputError(f"These photons are not settings of a {detector.kind} detector. Leave them out.")
    return None if detector.setting is None else given[detector.setting]


def _checked_modes(modes: int | None, channel: Channel, states: list[InputState], detector: Detector) -> int:
    """The number that was given, or else the fewest that the process, the probes and the detector show."""
    shown = max(channel.action.modes, fewest_modes(detector), *(state.fewest_modes for state in states))
    modes = shown if modes is None else whole_number(modes, "modes", 1, 2)
    if not detector.allows(modes) or not all(state.fits(modes) for state in states):
        raise InputError(
            f"The probes and the {detector.kind} detector must all suit {modes} mode(s). "
            "Two modes need a tuple of two amplitudes for each probe, and homodyne detection or a POVM."
        )
    return modes


def _generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole_number(seed, "seed"))


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def _state_keyword(probe: Any) -> dict[str, Any]:
    """The keyword of `Probe` that takes it. A state is passed on as it came, with its dims."""
    array = labelled(probe, "probe").array
    if array.ndim == 0 or isinstance(probe, tuple):
        return {"alpha": array}
    is_matrix = array.ndim == 2 and array.shape[1] > 1
    return {"rho": probe} if is_matrix else {"ket": probe}


def _sample_sizes(samples: Any, probes: int, noiseless: bool) -> np.ndarray:
    listed = list(samples) if _is_list(samples) else [samples] * probes
    if not probes or len(listed) != probes:
        raise InputError(f"Give at least one probe, and one number of samples or one for each of the {probes}.")
    most = _MOST_NOISELESS if noiseless else MAX_SAMPLES
    sizes = np.array([whole_number(size, "samples", 1, most) for size in listed])
    if not noiseless:
        remedy = "Ask for fewer, or for noiseless data."
        require_memory(_BYTES_PER_SAMPLE * sizes.sum(), f"Simulating {sizes.sum():,} samples", remedy)
    return sizes


def _output(channel: Channel, state: InputState, modes: int) -> np.ndarray:
    """The unnormalised output, without the top levels that hold nothing."""
    rho = state.cropped(state.levels_needed(modes, _LOST_INPUT), modes)
    output = channel.action.output(rho / rho.trace().real, modes)
    weights = output.diagonal().real
    highest = photon_numbers(levels_per_mode(len(output), modes), modes).max(axis=0)
    n_max = highest[weights > _EMPTY_LEVEL * weights.sum()].max(initial=0)
    return resize(output, n_max + 1, modes, (0, 1))


def _trials(events: np.ndarray, success: np.ndarray, rng: np.random.Generator | None) -> list[float | None]:
    """Attempts until `events` successes. A probe that never succeeds is tried as often as the least tried other."""
    some = events.clip(1)
    if rng is None:
        trials = some / success
    else:  # the failures are negative binomial, which is a Poisson number with a gamma-distributed mean
        odds = np.where(events > 0, (1 - success) / success, 0.0)
        trials = some + rng.poisson(rng.gamma(some, odds))
    return [float(count) for count in np.where(events > 0, trials, trials[events > 0].min())]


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
