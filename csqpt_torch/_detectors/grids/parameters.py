"""The calibration of grids: their scale, background and noise, their centre, and their axes' scale and order."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csqpt_torch._detectors.calibration import VACUA, Advice, Change, DetectorParameter, Prior, Setup, with_settings
from csqpt_torch._detectors.grids.detector import GridDetector, estimates_noise, readings_of, scale_of
from csqpt_torch._detectors.grids.record import Grid, Plane, placed_at, scatter_of
from csqpt_torch._detectors.grids.review import Outline
from csqpt_torch._detectors.grids.scatter import FEWEST_POINTS
from csqpt_torch._detectors.parameters import (
    DISPLACEMENT_SCALE,
    OFFSET,
    PHASE_JITTER,
    PHASE_SIGN,
    DisplacementScale,
    Offset,
    PhaseSign,
)
from csqpt_torch._detectors.remedies import digits_for, exact, number, resolved
from csqpt_torch._detectors.uncertainty import Uncertainty
from csqpt_torch._physics.fock import square_root_factor
from csqpt_torch._physics.parameter import Parameter

_STEP = 0.15  # the most that one move may change the full scale or the background by, as a share of the full scale
_LEAST_HELD = 0.9  # of a state, that its grid must still hold with a larger full scale
_LEAST_CHANGE = 0.05  # of an integral. So much of a state may lie beyond a flat edge.
_FAR = 2.0  # a full scale that is off by more than this factor is searched for from a guess
_VACUUM_VARIANCES = (0.5, 1.0)  # the conventions that are tried for axes that are quadratures
_SIGN_FLIP = -2.0  # the change of the full scale, as a share of itself, that reverses its sign
_LEVEL_DIGITS = 7  # in a remedy, at the least


@dataclass(frozen=True)
class Level(DetectorParameter):
    """The sizes are changes of the full scale, of the background, or of both, as shares of the full scale.

    Attributes:
        free: Which of the two change.
        guess: The two changes that the grids' outlines suggest.
    """

    free: tuple[bool, bool] = (True, False)
    guess: tuple[float, float] = (0.0, 0.0)

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        guess = _outlined(setup, with_background=self.free[1])
        step = self.step * (abs(1 + guess[0]) if self.free[0] else 1.0)
        return [replace(self, guess=guess, step=step, rarity=_lifting(setup) if all(self.free) else 0.0)]

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        return [self] * sum(self.free)

    def guesses(self, setup: Setup) -> list[np.ndarray]:
        """For each sign of the full scale, the likelihood has one maximum."""
        if not self.free[0]:
            return []
        is_far = not 1 / _FAR < 1 + self.guess[0] < _FAR
        return [np.compress(self.free, self.guess if is_far else (_SIGN_FLIP, 0.0))]

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        full_scale, background = self._found(setup, sizes)
        return _with_detector(setup, full_scale=full_scale, background=background, vacuum=None)

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        lines, declared = setup.lines, scale_of(_detector(setup))
        full_scale, background = found = self._found(setup, sizes)
        step = precision * np.abs(found - declared[:2]).max()
        findings = [
            f"a full scale of {number(full_scale, 3, step)}, not {exact(declared.full_scale)}",
            f"a background of {number(background, 3, step)}, not {exact(declared.background)}",
        ]
        keys = [
            lines.in_detector("full_scale", number(full_scale, _LEVEL_DIGITS, step)),
            lines.in_detector("background", number(background, _LEVEL_DIGITS, step)),
        ]
        if _detector(setup).vacuum is None:
            remedy = f"set {' and '.join(itertools.compress(keys, self.free))}"
        else:  # the vacuum gave both numbers
            remedy = f"set {' and '.join(keys)}, in place of {'vacuum_file' if lines.has_file else 'vacuum'}"
        changes = (found - declared[:2]) / declared.full_scale
        is_allowed_for = all(map(setup.allows_for, (FULL_SCALE.name, BACKGROUND.name), changes))
        finding = ", with ".join(itertools.compress(findings, self.free))
        return Advice(finding, np.compress(self.free, found).tolist(), remedy, is_allowed_for)

    def is_plausible(self, setup: Setup, sizes: np.ndarray) -> bool:
        """A larger full scale can mimic any smooth background, by a broad state that lies mostly outside the grid.

        Where the state plainly does reach the edge, a moderate change of the scale alone is believed.
        """
        factor = abs(self._found(setup, sizes)[0] / scale_of(_detector(setup)).full_scale)
        if factor <= 1:
            return True
        outlines = _outlines(replace(setup, detector=self.effect(setup, sizes).detector or setup.detector))
        if factor < _FAR and not self.free[1] and not any(seen.is_flat for seen in outlines):
            return True
        return max((seen.trace for seen in outlines), default=1.0) > _LEAST_HELD

    def priors(self, detector: Any, uncertainty: Uncertainty, modes: int) -> Iterable[Prior]:
        """What a vacuum's grid leaves open of the two, and what is declared. They err together, so they go with one."""
        if self.free != FULL_SCALE.free:
            return
        full_scale, _, covariance = scale_of(detector)
        declared = np.array([uncertainty.full_scale, uncertainty.background / full_scale])
        for log_scale, background in square_root_factor(covariance / full_scale**2 + np.diag(declared**2)).T:
            yield Prior(VACUA, {FULL_SCALE.name: np.full(1, log_scale), BACKGROUND.name: np.full(1, background)})

    def _found(self, setup: Setup, sizes: np.ndarray) -> np.ndarray:
        """The full scale and the background."""
        declared, changes = scale_of(_detector(setup)), np.zeros(2)
        changes[list(self.free)] = sizes
        return np.array(declared[:2]) + changes * declared.full_scale


FULL_SCALE = Level("scale", step=_STEP, keys=("vacuum_file",), uncertainty_keys=("full_scale",), starts_anew=True)
BACKGROUND = Level("background", step=_STEP, uncertainty_keys=("background",), starts_anew=True, free=(False, True))


@dataclass(frozen=True)
class ScaleByTrace(DetectorParameter):
    """The full scale at which the grids that show their states' traces give them the trace 1.

    For a process with many parameters the likelihood cannot measure it. It rises without end with the full scale,
    since a less pure process is freer to follow the noise.
    """

    change: float = 0.0
    error: float = math.inf

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        outlines = [seen for seen in _outlines(setup) if seen.is_flat]
        if not outlines:
            return []
        change, _ = _outlined(setup, with_background=False)
        if abs(change) <= max(_LEAST_CHANGE, 2 * abs(np.median([seen.edge * seen.area for seen in outlines]))):
            return []
        error = math.sqrt(math.pi / 2 / sum(seen.trace_error**-2 for seen in outlines))  # of a median
        return [replace(self, name=FULL_SCALE.name, change=change, error=error)]

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        return []

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        return FULL_SCALE.effect(setup, np.array([self.change]))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        advice = FULL_SCALE.advice(setup, np.array([self.change]), min(precision, self.error / abs(self.change)))
        return advice._replace(finding=f"{advice.finding}, by the traces that the grids show")

    def freedom(self, setup: Setup) -> float:
        return 1

    def further_evidence(self, gain: float) -> float:
        return max((self.change / self.error) ** 2 / 2 - gain, 0.0)


SCALE_BY_TRACE = ScaleByTrace("scale by trace", starts_anew=True)


class UnevenBackground(DetectorParameter):
    """The background varies with the displacement, as when a strong one disturbs the readout.

    The sizes multiply 1, Re β/r, Im β/r and |β/r|², as shares of the full scale. r is the largest |β|.
    """

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        return [replace(self, rarity=_lifting(setup))]

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        return [self] * 4

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        coefficients = self._coefficients(setup, sizes)

        def levelled(plane: Plane) -> Plane:
            other, beta = placed_at(plane, plane.displacement), plane.displacement
            other.value = plane.value - coefficients @ [np.ones(len(beta)), beta.real, beta.imag, np.abs(beta) ** 2]
            return other

        return Change(record=lambda grid: grid.mapped(levelled))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        found = self._coefficients(setup, sizes)
        formula = "{:.{n}g} {:+.{n}g} Re β {:+.{n}g} Im β {:+.{n}g} |β|²".format(*found, n=digits_for(1, precision, 3))
        remedy = (
            "subtract it from the values; or better, subtract a grid measured with the opposite mapping of the qubit"
        )
        return Advice(f"a background that varies across the grid, by about {formula}", found.tolist(), remedy)

    @staticmethod
    def _coefficients(setup: Setup, sizes: np.ndarray) -> np.ndarray:
        """Of 1, Re β, Im β and |β|², in the values' units."""
        radius = max(np.abs(plane.displacement).max() for plane in _planes(setup))
        return scale_of(_detector(setup)).full_scale * sizes / radius ** np.array([0, 1, 1, 2])


class Centre(Offset):
    """The displacements have another origin."""

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        return _with_vacuum_moved(setup, super().effect(setup, sizes))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        advice = super().advice(setup, sizes, precision)
        centre = resolved(advice.size, setup.stated.offsets, precision, 3)
        return advice._replace(finding=f"a centre of the grids at {centre} on their axes")


CENTRE = Centre(**{**vars(OFFSET), "name": "centre"})


class AxisScale(DisplacementScale):
    """The axes are not in photon units."""

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        return _with_vacuum_moved(setup, super().effect(setup, sizes))


@dataclass(frozen=True)
class QuadratureAxes(DetectorParameter):
    """The grid is a density of x and p, whose vacuum has this `variance`, and not one of β = (x + ip)/√(4V)."""

    variance: float = 0.5

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        return [replace(self, variance=variance) for variance in _VACUUM_VARIANCES]

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        return []

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        full_scale, background, _ = scale_of(_detector(setup))
        change = _with_detector(setup, full_scale=full_scale / (4 * self.variance), background=background, vacuum=None)
        return change._replace(record=lambda grid: grid.rescaled(gains=math.sqrt(4 * self.variance)))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        stretch, full_scale = math.sqrt(4 * self.variance), scale_of(_detector(setup)).full_scale / (4 * self.variance)
        axes = setup.lines.in_data("displacement_scale", lambda own: exact(own.displacement_scale / stretch))
        finding = f"axes that are quadratures with a vacuum variance of {self.variance:g}, and not Re β and Im β"
        remedy = f"set {axes} and {setup.lines.in_detector('full_scale', exact(full_scale))}"
        return Advice(finding, [setup.stated.displacement_scale / stretch, full_scale], remedy)


QUADRATURE_AXES = QuadratureAxes("quadrature axes", starts_anew=True)


class Mirror(PhaseSign):
    """Im β runs the other way. The mirror image of one state is a state, so only a process shows it."""

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        return [self] if setup.layout.levels_in > 1 else []


class Transposition(DetectorParameter):
    """re and im have changed places."""

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        can_exchange = all(plane.exchanged is not None for plane in _planes(setup))
        return [self] if setup.layout.levels_in > 1 and can_exchange else []

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        return []

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        def exchanged(plane: Plane) -> Plane:
            return plane if plane.exchanged is None else placed_at(plane, plane.exchanged)

        return Change(record=lambda grid: grid.mapped(exchanged))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        lines, stated = setup.lines, [record.stated.transposed for record in setup.records]
        if None in stated:
            remedy = (
                f"exchange re and im in {'`columns`' if lines.has_file else f'each {type(setup.records[0]).__name__}'}"
            )
        elif not lines.has_file:
            remedy = f"set {lines.in_data('transpose', lambda own: str(not own.transposed))}"
        elif len(set(stated)) == 1:
            remedy = f"set `transpose = {str(not stated[0]).lower()}` in each [[probe]]"
        else:
            remedy = "reverse `transpose` in each [[probe]]"
        return Advice("a transposition of the grids", [], remedy)


class Noise(DetectorParameter):
    """The noise is larger than was given. It is then estimated, so that it cannot take up a misfit."""

    def variants(self, setup: Setup) -> Sequence[DetectorParameter]:
        is_given = (not estimates_noise(_detector(setup), plane) for plane in _planes(setup))
        return [self] if all(is_given) and min(plane.events for plane in _planes(setup)) >= FEWEST_POINTS else []

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        return []

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        def unweighted(plane: Plane) -> Plane:
            other = placed_at(plane, plane.displacement)
            other.sigma = None
            return other

        return Change(with_settings(setup.detector, noise=None), lambda grid: grid.mapped(unweighted))

    def freedom(self, setup: Setup) -> float:
        return len(_planes(setup))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        found = math.sqrt(np.mean([scatter_of(plane).noise ** 2 for plane in _planes(setup)]))
        key = "sigma" if _detector(setup).noise is None else "noise"
        finding = f"a noise of about {number(found, 3)}, which is not what `{key}` gives"
        return Advice(finding, [found], f"correct `{key}`, or leave it out to have it estimated")


# What every detector of grids has, beside `SCALE_BY_TRACE` and a `CENTRE`.
LEVELS = (
    FULL_SCALE,
    BACKGROUND,
    Level("scale and background", step=_STEP, starts_anew=True, free=(True, True)),
    UnevenBackground("uneven background", step=_STEP),
    AxisScale(**vars(DISPLACEMENT_SCALE)),
)
CONVENTIONS = (
    Mirror(**vars(PHASE_SIGN)),
    Transposition("transposition", starts_anew=True),
    Noise("noise"),
    PHASE_JITTER,
)


def _outlines(setup: Setup) -> list[Outline]:
    """Of the grids that have one."""
    return [seen for grid in setup.records if (seen := _detector(setup).outline(grid))]


def _outlined(setup: Setup, *, with_background: bool) -> tuple[float, float]:
    """The two changes of a `Level` that the grids' edges and traces suggest, or else the sign of their sums."""
    outlines = [seen for seen in _outlines(setup) if seen.is_flat]
    if not outlines:
        is_inverted = sum(readings_of(_detector(setup), plane).value.sum() for plane in _planes(setup)) < 0
        return _SIGN_FLIP if is_inverted else 0.0, 0.0
    background = float(np.median([seen.edge for seen in outlines])) if with_background else 0.0
    return float(np.median([seen.trace - background * seen.area for seen in outlines])) - 1, background


def _lifting(setup: Setup) -> float:
    """What a second unknown gains by lifting a pure state off the boundary, where it can follow the noise."""
    return float(setup.layout.dim_out)


def _planes(setup: Setup) -> list[Plane]:
    return [plane for grid in setup.records if isinstance(grid, Grid) for plane in grid.planes]


def _detector(setup: Setup) -> GridDetector:
    assert isinstance(setup.detector, GridDetector)
    return setup.detector


def _with_detector(setup: Setup, **settings: object) -> Change:
    """The likelihood is a density of values in units of the full scale, so another one brings a Jacobian."""
    after = with_settings(setup.detector, **settings)
    log_ratio = math.log(abs(scale_of(_detector(setup)).full_scale / scale_of(after).full_scale))
    return Change(after, log_jacobian=lambda grid: grid.events * log_ratio)


def _with_vacuum_moved(setup: Setup, change: Change) -> Change:
    """A vacuum_file has the data's axes, so the scale that it gives follows them."""
    vacuum = _detector(setup).vacuum
    return (
        change if vacuum is None else _with_detector(setup, vacuum=change.record(vacuum))._replace(record=change.record)
    )
