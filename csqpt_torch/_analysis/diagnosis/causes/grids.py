"""Causes in a Wigner grid's own terms: its scale, background and noise, its centre, its axes' scale and their order."""

import dataclasses
import itertools
import math

import numpy as np

from csqpt_torch._analysis.diagnosis.cause import Advice, Case, Cause, Unknown
from csqpt_torch._analysis.diagnosis.causes.phases import PhaseSign
from csqpt_torch._analysis.diagnosis.causes.readout import DisplacementScale, Offset, PhaseJitter
from csqpt_torch._analysis.diagnosis.model import Variant
from csqpt_torch._analysis.diagnosis.remedies import ROUGH, digits_for, exact, number, resolved
from csqpt_torch._detectors.adjustments import rescaled
from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.grids.detector import Wigner, estimates_noise, readings_of, scale_of
from csqpt_torch._detectors.grids.record import WignerGrid, placed_at, scatter_of
from csqpt_torch._detectors.grids.review import Outline, outline
from csqpt_torch._detectors.grids.scatter import FEWEST_POINTS

_STEP = 0.15  # the most that one move may change the full scale or the background by, as a share of the full scale
_LEAST_HELD = 0.9  # of a state, that its grid must still hold with a larger full scale
_LEAST_CHANGE = 0.05  # of an integral. So much of a state may lie beyond a flat edge.
_FAR = 2.0  # a full scale that is off by more than this factor is searched for from a guess
_VACUUM_VARIANCES = (0.5, 1.0)  # the conventions that are tried for axes that are quadratures
_SIGN_FLIP = -2.0  # the change of the full scale, as a share of itself, that reverses its sign
_LEVEL_DIGITS = 7  # in a remedy, at the least


def grid_causes(case: Case) -> list[Cause]:
    """The causes that mean something for these grids."""
    grids = [_grid(record) for record in case.whole.records]
    causes: list[Cause] = [
        Level(case, scale=True, background=False),
        Level(case, scale=False, background=True),
        Level(case, scale=True, background=True),
        UnevenBackground(case),
        AxisScale(case),
        *(Quadratures(case, variance) for variance in _VACUUM_VARIANCES),
    ]
    if (integrated := IntegratedScale(case)).evidence:
        causes.append(integrated)
    if case.whole.layout.phase_invariant:  # or else a shift of the whole plane is a displacement by the process
        causes.append(Centre(case))
    if case.whole.n_max_in:  # the mirror image of one state is a state
        causes.append(PhaseSign(case))
        if all(grid.exchanged is not None for grid in grids):
            causes.append(Transposition(case))
    if all(grid.events >= FEWEST_POINTS and not estimates_noise(_detector(case.whole), grid) for grid in grids):
        causes.append(Noise(case))
    jitter = PhaseJitter(case)
    if jitter.unknowns:
        causes.append(jitter)
    return causes


class Level(Cause):
    """The unknowns are changes of the full scale, of the background, or of both, as shares of the full scale."""

    starts_anew = True

    def __init__(self, case: Case, *, scale: bool, background: bool) -> None:
        super().__init__(case)
        self.free = np.array([scale, background])
        self.name = " and ".join(np.array(["scale", "background"])[self.free])
        self.declared = scale_of(_detector(case.whole))
        self.rarity = _lifting(case) if scale and background else 0.0
        self.guess = self._outlined()
        size = abs(1 + self.guess[0]) if scale else 1.0
        self.unknowns = [Unknown(_STEP * size)] * int(self.free.sum())

    def guesses(self) -> list[np.ndarray]:
        """For each sign of the full scale, the likelihood has one maximum."""
        if not self.free[0]:
            return []
        is_far = not 1 / _FAR < 1 + self.guess[0] < _FAR
        return [(self.guess if is_far else np.array([_SIGN_FLIP, 0.0]))[self.free]]

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        full_scale, background = self._found(sizes)
        return _with_detector(model, full_scale=full_scale, background=background, vacuum=None)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        lines = self.case.lines
        found = self._found(sizes)
        full_scale, background = found
        step = precision * np.abs(found - self.declared[:2]).max()
        findings = [
            f"a full scale of {number(full_scale, 3, step)}, not {exact(self.declared.full_scale)}",
            f"a background of {number(background, 3, step)}, not {exact(self.declared.background)}",
        ]
        finding = ", with ".join(itertools.compress(findings, self.free))

        keys = [
            lines.in_detector("full_scale", number(full_scale, _LEVEL_DIGITS, step)),
            lines.in_detector("background", number(background, _LEVEL_DIGITS, step)),
        ]
        if _detector(self.case.whole).vacuum is None:
            remedy = f"set {' and '.join(itertools.compress(keys, self.free))}"
        else:  # the vacuum gave both numbers
            vacuum = "vacuum_file" if lines.has_file else "vacuum"
            remedy = f"set {' and '.join(keys)}, in place of {vacuum}"

        scale_change, background_change = (found - self.declared[:2]) / self.declared.full_scale
        allows_for = self.case.allows_for
        is_allowed_for = allows_for("log_scales", scale_change) and allows_for("backgrounds", background_change)
        return Advice(finding, found[self.free].tolist(), remedy, is_allowed_for)

    def is_plausible(self, sizes: np.ndarray) -> bool:
        """A larger full scale can mimic any smooth background, by a broad state that lies mostly outside the grid.

        Where the state plainly does reach the edge, a moderate change of the scale alone is believed.
        """
        factor = abs(self._found(sizes)[0] / self.declared.full_scale)
        if factor <= 1:
            return True
        outlines = _outlines(self.corrected(self.case.whole, sizes))
        if factor < _FAR and not self.free[1] and not any(seen.is_flat for seen in outlines):
            return True
        return max((seen.integral for seen in outlines), default=1.0) > _LEAST_HELD

    def _found(self, sizes: np.ndarray) -> np.ndarray:
        """The full scale and the background."""
        changes = np.zeros(2)
        changes[self.free] = sizes
        return np.array(self.declared[:2]) + changes * self.declared.full_scale

    def _outlined(self) -> np.ndarray:
        """The two changes that the grids' edges and integrals suggest. Without those, their sums show the sign."""
        detector = _detector(self.case.whole)
        outlines = [seen for seen in _outlines(self.case.whole) if seen.is_flat]
        if not outlines:
            is_inverted = sum(readings_of(detector, _grid(each)).parity.sum() for each in self.case.whole.records) < 0
            return np.array([_SIGN_FLIP if is_inverted else 0.0, 0.0])
        background = float(np.median([seen.edge for seen in outlines])) if self.free[1] else 0.0
        integral = np.median([seen.integral - background * seen.area for seen in outlines])  # a state's is 1
        return np.array([integral - 1, background])


class IntegratedScale(Cause):
    """The full scale at which the grids that hold their states integrate to 1.

    For a process with many parameters the likelihood cannot measure it. It rises without end with the full scale,
    since a less pure process is freer to follow the noise.

    Attributes:
        evidence: The nats by which the integrals speak against the declared scale; 0 if they say nothing.
    """

    name = "scale"
    starts_anew = True

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.level = Level(case, scale=True, background=False)
        self.change = self.level.guess[:1]
        self.error = math.inf
        if outlines := [seen for seen in _outlines(case.whole) if seen.is_flat]:
            of_background = np.median([seen.edge * seen.area for seen in outlines])
            if abs(self.change[0]) > max(_LEAST_CHANGE, 2 * abs(of_background)):
                self.error = math.sqrt(math.pi / 2 / sum(seen.integral_error**-2 for seen in outlines))  # of a median
        self.evidence = float(self.change[0] / self.error) ** 2 / 2

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return self.level.corrected(model, self.change)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        advice = self.level.advice(self.change, min(precision, self.error / abs(self.change[0])))
        return advice._replace(finding=f"{advice.finding}, by the grids' integrals")

    def own_parameters(self) -> float:
        return 1

    def further_evidence(self, gain: float) -> float:
        return max(self.evidence - gain, 0.0)


class UnevenBackground(Cause):
    """The background varies with the displacement, as when a strong one disturbs the readout.

    The unknowns multiply 1, Re β/r, Im β/r and |β/r|², as shares of the full scale. r is the largest |β|.
    """

    name = "uneven background"
    unknowns = (Unknown(_STEP),) * 4

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.rarity = _lifting(case)
        self.radius = max(np.abs(_grid(record).displacement).max() for record in case.whole.records)
        self.full_scale = scale_of(_detector(case.whole)).full_scale

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        def levelled(record: Record) -> Record:
            grid = placed_at(_grid(record), _grid(record).displacement)
            beta = grid.displacement / self.radius
            terms = np.stack([np.ones(len(beta)), beta.real, beta.imag, np.abs(beta) ** 2])
            grid.value = grid.value - self.full_scale * sizes @ terms
            return grid

        return model.with_records(levelled)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        found = self.full_scale * sizes / self.radius ** np.array([0, 1, 1, 2])
        formula = "{:.{n}g} {:+.{n}g} Re β {:+.{n}g} Im β {:+.{n}g} |β|²".format(*found, n=digits_for(1, precision, 3))
        remedy = "subtract it from the values; or better, subtract a grid measured with the opposite parity mapping"
        return Advice(f"a background that varies across the grid, by about {formula}", found.tolist(), remedy)


class Centre(Offset):
    """The displacements have another origin."""

    name = "centre"

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return _with_vacuum_moved(super().corrected(model, sizes), offsets=sizes)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        advice = super().advice(sizes, precision)
        centre = resolved(advice.size, self.case.stated.offsets, precision, 3)
        return advice._replace(finding=f"a centre of the grids at {centre} on their axes")


class AxisScale(DisplacementScale):
    """The axes are not in photon units."""

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        return _with_vacuum_moved(super().corrected(model, sizes), gains=np.exp(-sizes))


class Quadratures(Cause):
    """The grid is a Wigner function of x and p, whose vacuum has this `variance`, and not one of β = (x + ip)/√(4V)."""

    name = "quadrature axes"
    starts_anew = True

    def __init__(self, case: Case, variance: float) -> None:
        super().__init__(case)
        self.variance = variance
        self.stretch = math.sqrt(4 * variance)
        self.full_scale = scale_of(_detector(case.whole)).full_scale / self.stretch**2

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        background = _detector(model).background
        model = _with_detector(model, full_scale=self.full_scale, background=background, vacuum=None)
        return model.with_records(lambda record: rescaled(record, gains=self.stretch))

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        lines = self.case.lines
        axes = lines.in_data("displacement_scale", lambda own: exact(own.displacement_scale / self.stretch))
        finding = f"axes that are quadratures with a vacuum variance of {self.variance:g}, and not Re β and Im β"
        remedy = f"set {axes} and {lines.in_detector('full_scale', exact(self.full_scale))}"
        return Advice(finding, [self.case.stated.displacement_scale / self.stretch, self.full_scale], remedy)


class Transposition(Cause):
    """re and im have changed places."""

    name = "transposition"
    starts_anew = True

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        def exchanged(record: Record) -> Record:
            grid = _grid(record)
            return grid if grid.exchanged is None else placed_at(grid, grid.exchanged)

        return model.with_records(exchanged)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        lines = self.case.lines
        stated = [record.stated.transposed for record in self.case.whole.records]
        if None in stated:
            remedy = "exchange re and im in `columns`" if lines.has_file else "exchange re and im in each WignerGrid"
        elif not lines.has_file:
            remedy = f"set {lines.in_data('transpose', lambda own: str(not own.transposed))}"
        elif len(set(stated)) == 1:
            remedy = f"set `transpose = {str(not stated[0]).lower()}` in each [[probe]]"
        else:
            remedy = "reverse `transpose` in each [[probe]]"
        return Advice("a transposition of the grids", [], remedy)


class Noise(Cause):
    """The noise is larger than was given. It is then estimated, so that it cannot take up a misfit."""

    name = "noise"

    def corrected(self, model: Variant, sizes: np.ndarray) -> Variant:
        def unweighted(record: Record) -> Record:
            grid = placed_at(_grid(record), _grid(record).displacement)
            grid.sigma = None
            return grid

        return _with_detector(model, noise=None).with_records(unweighted)

    def own_parameters(self) -> float:
        return len(self.case.whole.records)

    def advice(self, sizes: np.ndarray, precision: float = ROUGH) -> Advice:
        found = math.sqrt(np.mean([scatter_of(_grid(record)).noise ** 2 for record in self.case.whole.records]))
        key = "sigma" if _detector(self.case.whole).noise is None else "noise"
        finding = f"a noise of about {number(found, 3)}, which is not what `{key}` gives"
        return Advice(finding, [found], f"correct `{key}`, or leave it out to have it estimated")


def _outlines(model: Variant) -> list[Outline]:
    """Of the grids that are fine and wide enough to have one."""
    return [seen for record in model.records if (seen := outline(readings_of(_detector(model), _grid(record))))]


def _lifting(case: Case) -> float:
    """What a second unknown gains by lifting a pure state off the boundary, where it can follow the noise."""
    return float(case.whole.layout.dim_out)


def _grid(record: Record) -> WignerGrid:
    assert isinstance(record, WignerGrid)
    return record


def _detector(model: Variant) -> Wigner:
    assert isinstance(model.experiment.detector, Wigner)
    return model.experiment.detector


def _with_detector(model: Variant, **settings: object) -> Variant:
    """The likelihood is a density of parities, so another full scale brings a Jacobian."""
    before = _detector(model)
    after = Wigner(**{**before.keywords(), **settings})
    jacobian = model.experiment.events * math.log(abs(scale_of(before).full_scale / scale_of(after).full_scale))
    return dataclasses.replace(model.with_detector(after), constant=model.constant + jacobian)


def _with_vacuum_moved(model: Variant, **change: np.ndarray) -> Variant:
    """A vacuum_file has the data's axes, so the scale that it gives follows them."""
    vacuum = _detector(model).vacuum
    return model if vacuum is None else _with_detector(model, vacuum=rescaled(vacuum, **change))
