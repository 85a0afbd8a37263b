"""Homodyne samples whose phases are recovered from their order in time."""

import copy
import math
from typing import Any

import numpy as np

from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneSamples, stated_quadratures
from csqpt_torch._detectors.recording.conventions import checked_sign, standardised
from csqpt_torch._detectors.recording.labels import paired
from csqpt_torch._preprocess.sweeps.blocks import find_band
from csqpt_torch._preprocess.sweeps.recovery import STRONGER, Recovery, recover
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import finite_array, whole_number

REFERENCE, OWN_MEAN = "reference", "own mean"
_FEWEST_SAMPLES = 100  # of a recording
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))  # its multiples cover the circle evenly, in any stretch of samples


class HomodyneSweep(HomodyneSamples):
    """Quadratures of one mode in time order, taken while the phase rose smoothly but was not recorded.

    The phase is recovered from the fringe in `reference`, the unprocessed probe's quadrature at the same moments and in
    any units. With none it comes from the quadratures' own mean, which cannot show the box's phase shift. Flybacks and
    turns are found. If recordings are joined, `restarts` has the index at which each further one begins.
    `phase_sign = -1` says that the phase falls where each begins. The other keywords are those of `HomodyneSamples`.

    Attributes:
        phase, quadrature: Of the samples whose phase is known. A `Probe` holds a copy, turned to its amplitude's phase.
        recorded: Every quadrature, at vacuum variance 1/2.
        kept: For each of those, whether its phase is known. In and next to a flyback it is not.
        source: "reference" or "own mean". It is None if there is no fringe, and the phases are spread evenly.
        error: The estimated rms error of the phases, in radians.

    >>> true = 20 * np.linspace(0.5, 1, 20_000) ** 2
    >>> sweep = HomodyneSweep(np.random.default_rng(0).normal(np.cos(true), 0.5**0.5))
    >>> sweep.source, round(float(np.ptp(sweep.phase)))
    ('own mean', 15)
    """

    has_recorded_phase = False

    def __init__(
        self,
        quadrature: Any,
        reference: Any = None,
        *,
        restarts: Any = (),
        vacuum_variance: float = 0.5,
        phase_sign: int = 1,
        offset: float = 0.0,
    ) -> None:
        quadrature, reference = paired(quadrature=quadrature, reference=reference)
        x = _series(quadrature, "quadrature")
        sign = checked_sign(phase_sign)
        self.recorded = standardised(x, stated_quadratures(1, vacuum_variance, offset, "rad", sign))
        self.reference = None if reference is None else _series(reference, "reference").copy()
        if self.reference is not None and len(self.reference) != len(x):
            raise InputError(f"Give one reference value for each quadrature: got {len(self.reference)} for {len(x)}.")
        self.restarts = _checked_restarts(restarts, len(x))
        self.recovery = self._recovered()
        if self.recovery is None:
            self.kept = np.ones(len(x), dtype=bool)
            phase = np.arange(len(x)) * _GOLDEN_ANGLE % math.tau
        else:
            self.kept = self.recovery.kept
            phase = self.recovery.phase
        super().__init__(
            phase[self.kept], x[self.kept], vacuum_variance=vacuum_variance, phase_sign=sign, offset=offset
        )
        self.origin: float | None = None  # the phase on a crest of the fringe, once a probe has set it

    @property
    def source(self) -> str | None:
        if self.recovery is None:
            return None
        return OWN_MEAN if self.reference is None else REFERENCE

    @property
    def error(self) -> float:
        return 0.0 if self.recovery is None else self.recovery.error

    def misfit_from_phase(self) -> float:
        """The χ² that the errors of a reference's phase add to a right model: Σ (∂⟨x⟩/∂θ · δθ)² / Var x.

        A phase from the quadrature's own mean adds none, since it follows that mean.
        """
        if self.source != REFERENCE:
            return 0.0
        harmonics = np.column_stack([np.cos(self.phase), np.sin(self.phase)])
        cos, sin = np.linalg.lstsq(harmonics, self.quadrature)[0]
        slopes = harmonics @ [sin, -cos]
        residuals = self.quadrature - harmonics @ [cos, sin]
        return float(self.error**2 * np.sum(slopes**2) / residuals.var())

    def _recovered(self) -> Recovery | None:
        """None if nothing in the quadratures depends on the phase."""
        x = self.recorded
        if self.reference is None:
            recovery = recover(x, x, self.restarts, "the quadrature")
        else:
            recovery = recover(self.reference, x, self.restarts, "the reference")
        if recovery is not None:
            return recovery
        if self.reference is not None and find_band(x):
            raise InputError(
                "The quadrature shows a fringe, but the reference is too weak to show any. Use a brighter reference "
                "beam, or leave it out, so that the phase comes from the quadrature's own mean."
            )
        if find_band(x * x):
            raise InputError(
                "The quadrature's variance changes with time, as that of squeezed light does with the phase, but no "
                f"mean has a fringe to carry that phase. {STRONGER}"
            )
        return None


def with_origin(sweep: HomodyneSweep, origin: float) -> HomodyneSweep:
    """A copy whose phase on a crest of the fringe is `origin`."""
    other = copy.copy(sweep)
    other.phase = sweep.phase + (origin - (sweep.origin or 0.0))
    other.origin = origin
    return other


def _series(values: Any, name: str) -> np.ndarray:
    array = finite_array(values, name)
    if array.ndim == 2 and 1 in array.shape:
        array = array.reshape(-1)
    if array.ndim != 1:
        raise InputError(
            f"The {name} of a sweep must be one series in time, of one mode; got shape {array.shape}. "
            "Join several recordings end to end, and give `restarts`."
        )
    return array


def _checked_restarts(restarts: Any, samples: int) -> tuple[int, ...]:
    starts = tuple(whole_number(each, "restarts") for each in finite_array(restarts, "restarts").reshape(-1).tolist())
    fewest = np.diff([0, *starts, samples]).min()
    if fewest < _FEWEST_SAMPLES:
        raise InputError(
            f"A recording of a sweep has {max(fewest, 0)} samples, too few to carry a phase. Each needs at least "
            f"{_FEWEST_SAMPLES}, in time order."
        )
    return starts
