"""Simulated experiments. The states live in a space large enough that truncation does not matter."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from csqpt_torch._data.experiment import Experiment
from csqpt_torch._data.input_state import InputState
from csqpt_torch._data.probe import Probe
from csqpt_torch._data.simulated_sweeps import draw_sweep
from csqpt_torch._detectors.base import Detector, Record, Shots
from csqpt_torch._detectors.custom import CustomDetector
from csqpt_torch._detectors.photons.yes_no import YesNo
from csqpt_torch._detectors.quadratures.homodyne import Homodyne
from csqpt_torch._errors import InputError
from csqpt_torch._limits import MAX_SAMPLES, require_memory
from csqpt_torch._physics.catalog import ProcessLike, as_channel
from csqpt_torch._physics.channel import Channel
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers, resize
from csqpt_torch._physics.foreign import labelled
from csqpt_torch._validate import finite_array, flag, whole_number

PAPER_PROBES = (0.0, 0.3125, 0.625, 0.9375)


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
    detector = Homodyne() if detector is None else detector
    if not isinstance(detector, Detector):
        raise InputError(f"detector must be a detector such as Homodyne(efficiency=0.8), got {detector!r}.")
    is_scan = isinstance(phases, str) and phases == "scan"
    if flag(reference_beam, "reference_beam") and not is_scan:
        raise InputError('A reference beam belongs to a sweep. Give phases="scan", or --scan, as well.')
    given = {"phases": None if is_scan else phases, "displacements": displacements, "settings": settings}
    for name, value in given.items():
        if value is not None and (name != detector.setting or not finite_array(value, name, complex).size):
            if isinstance(detector, CustomDetector):
                raise InputError(f"Give the settings of {type(detector).__name__} as a list, as in settings=[0, 0.5].")
            raise InputError(f"These {name} are not settings of a {detector.kind} detector. Leave them out.")
    if photons is not None and not (isinstance(detector, YesNo) and finite_array(photons, "photons").size):
        raise InputError(f"These photons are not settings of a {detector.kind} detector. Leave them out.")
    if not _is_list(probes):
        raise InputError(f"probes must be a list of amplitudes or states, got {type(probes).__name__}.")
    keywords = [_state_keyword(probe) for probe in probes]
    states = [InputState(**keyword) for keyword in keywords]
    sizes = _sample_sizes(samples, len(states), noiseless)
    shown = max(channel.action.modes, *(state.fewest_modes for state in states), 1 if detector.allows(1) else 2)
    modes = shown if modes is None else whole_number(modes, "modes", 1, 2)
    if not detector.allows(modes) or not all(state.fits(modes) for state in states):
        raise InputError(
            f"The probes and the {detector.kind} detector must all suit {modes} mode(s). "
            "Two modes need a tuple of two amplitudes for each probe, and homodyne detection or a POVM."
        )
    if is_scan and (noiseless or modes == 2 or not isinstance(detector, Homodyne)):
        raise InputError("A sweep is of single homodyne samples of one mode, with their noise. Leave out the scan.")

    outputs = [_output(channel, state, modes) for state in states]
    success = np.array([output.trace().real for output in outputs])
    if success.max() > 1 + 1e-9 or success.max() < 1e-15:
        raise InputError(
            f"{channel.name} succeeds with probability {success.max():.4g} for the probe "
            f"{states[success.argmax()].name}, which is not in (0, 1]. Change its strength or the probes."
        )
    rng = None if noiseless else np.random.default_rng(None if seed is None else whole_number(seed, "seed"))
    possible = success > 1e-15
    events = np.where(possible, sizes, 0)
    trials = _trials(events, success.clip(1e-15, 1), rng) if success.min() < 1 - 1e-9 else [None] * len(states)
    result = []
    for index, keyword in enumerate(keywords):
        state = outputs[index] / success[index] if possible[index] else np.ones((1, 1), dtype=complex)
        data: Record
        if is_scan and rng is not None and events[index]:
            beam = _output(as_channel("identity"), states[index], 1) if reference_beam else None
            data = draw_sweep(detector, state, beam, int(events[index]), rng)
        else:
            own_settings = given.get(detector.setting or "")
            data = detector.draw(state, Shots(int(events[index]), own_settings, rng, modes, photons))
        result.append(Probe(**keyword, data=data, trials=trials[index]))
    return Experiment(result, detector)


def two_mode_probes() -> list[tuple[complex, complex]]:
    """22 pairs of faint amplitudes that determine a process which is invariant under a common phase."""
    single = [pair for size in (0.25, 0.4, 0.55) for pair in ((size, 0j), (0j, size))]
    rings = ((0.27, 0.0), (0.37, 0.5), (0.45, 0.25))
    both = [(a, a * np.exp(2j * np.pi * (k + turn) / 5)) for a, turn in rings for k in range(5)]
    return [(complex(a), complex(np.round(b, 4))) for a, b in [(0, 0), *single, *both]]


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def _state_keyword(probe: Any) -> dict[str, Any]:
    """The keyword of `Probe` that takes it. A state is passed on as it came, with its dims."""
    array = labelled(probe, "probe").array
    if array.ndim == 0 or isinstance(probe, tuple):
        return {"alpha": array}
    return {"rho" if array.ndim == 2 and array.shape[1] > 1 else "ket": probe}


def _sample_sizes(samples: Any, probes: int, noiseless: bool) -> np.ndarray:
    listed = list(samples) if _is_list(samples) else [samples] * probes
    if not probes or len(listed) != probes:
        raise InputError(f"Give at least one probe, and one number of samples or one for each of the {probes}.")
    sizes = np.array([whole_number(size, "samples", 1, 1e15 if noiseless else MAX_SAMPLES) for size in listed])
    if not noiseless:
        require_memory(48 * sizes.sum(), f"Simulating {sizes.sum():,} samples", "Ask for fewer, or for noiseless data.")
    return sizes


def _output(channel: Channel, state: InputState, modes: int) -> np.ndarray:
    """The unnormalised output, without the top levels that hold nothing."""
    rho = state.cropped(state.levels_needed(modes, 1e-15), modes)
    output = channel.action.output(rho / rho.trace().real, modes)
    weights = output.diagonal().real
    highest = photon_numbers(levels_per_mode(len(output), modes), modes).max(axis=0)
    return resize(output, 1 + highest[weights > 1e-16 * weights.sum()].max(initial=0), modes, (0, 1))


def _trials(events: np.ndarray, success: np.ndarray, rng: np.random.Generator | None) -> list[float | None]:
    """Attempts until `events` successes. A probe that never succeeds is tried as often as the least tried other."""
    some = events.clip(1)
    trials = (
        some / success if rng is None else some + rng.poisson(rng.gamma(some, (1 - success) / success * (events > 0)))
    )
    return [float(count) for count in np.where(events > 0, trials, trials[events > 0].min())]
