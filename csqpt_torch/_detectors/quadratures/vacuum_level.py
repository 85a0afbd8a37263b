"""The vacuum level of homodyne and heterodyne detection, and the map on states that it and the efficiency make."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._core.kernels.outcomes import Part
from csqpt_torch._core.layout import Layout
from csqpt_torch._detectors.base import Detector
from csqpt_torch._detectors.calibration import (
    VACUA,
    Advice,
    Change,
    DetectorParameter,
    Prior,
    Setup,
    as_per_mode,
    one_if_alike,
    with_settings,
)
from csqpt_torch._detectors.parameters import EFFICIENCY, LOG_SCALE_SPAN
from csqpt_torch._detectors.readout import REACH, Rates, Readout, UncertainDetector, rates_of
from csqpt_torch._detectors.record import Record
from csqpt_torch._detectors.recording.conventions import Stated
from csqpt_torch._detectors.remedies import number, resolved
from csqpt_torch._detectors.response import MeasuredAmplitude
from csqpt_torch._detectors.uncertainty import DetectorErrors, Uncertainty
from csqpt_torch._physics.parameter import Parameter, either_way

_FEWEST_EXTRA_LEVELS, _MOST_EXTRA_LEVELS = 2, 8
_LEVELS_A_PHOTON = 3  # more extra levels, for each photon that the map may add to the top one
_MOST_PHOTONS = (_MOST_EXTRA_LEVELS - _FEWEST_EXTRA_LEVELS) / _LEVELS_A_PHOTON  # that the extra levels can follow
_FEW_PHOTONS = 1.0  # a map that takes more than this from the top level starts from a quieter detector, if there is one
_QUIET_REACH = 4.0  # standard deviations of the vacuum level, by which that detector is quieter
_TOO_UNCERTAIN = (
    "The vacuum level is too uncertain for a detector this noisy, at this cut-off. The error bars may be too narrow. "
    "Record more vacuum, or lower the cut-off."
)
_WIDEST_GAIN = math.log(5)  # beyond it, the bins no longer suit the data
_OFFSET_DIGITS = 8  # in a remedy, of the offset that a vacuum_file gave
_LOUDEST_DARK = 0.99  # of the vacuum's variance, which includes the electronic noise


class VacuumLevel(DetectorParameter):
    """The sizes are the logarithms of each mode's gain. The vacuum's variance goes with its square."""

    def unknowns(self, setup: Setup) -> Sequence[Parameter]:
        if not setup.stated.has_dark_file:
            return [self] * setup.layout.modes
        shares = setup.detector.dark_shares(setup.layout.modes)
        lowest = np.log((shares / _LOUDEST_DARK).clip(math.exp(-2 * _WIDEST_GAIN), 1)) / 2
        return [dataclasses.replace(self, bounds=(each, self.bounds[1])) for each in lowest]

    def effect(self, setup: Setup, sizes: np.ndarray) -> Change:
        gains, detector = np.exp(sizes), setup.detector
        if setup.stated.has_dark_file:  # its share is that of the vacuum's variance
            detector = with_settings(detector, dark_noise=as_per_mode(detector.dark_shares(len(gains)) / gains**2))
        return Change(detector, lambda record: record.rescaled(gains=gains), lambda record: record.log_jacobian(gains))

    def advice(self, setup: Setup, sizes: np.ndarray, precision: float) -> Advice:
        stated, lines, count = setup.stated, setup.lines, setup.records[0].channels
        ratio = np.exp(2 * sizes)

        def variance(stated: Stated) -> np.ndarray:
            found = ratio * stated.vacuum_variances[:count]
            return found if count == len(sizes) else one_if_alike(found)  # a heterodyne detector's two parts

        def written(stated: Stated) -> str:
            return number(variance(stated), step=precision * np.abs(ratio - 1).max() * variance(stated).min())

        remedy = f"set {lines.in_data('vacuum_variance', written)}"
        if stated.has_vacuum_file:
            offset = lines.in_detector("offset", number(stated.offsets[:count], _OFFSET_DIGITS))
            remedy += f" and {offset}, in place of vacuum_file"
        finding = f"a vacuum variance of about {resolved(ratio, 1, precision, 3)} times the declared one"
        if (sizes < 0).all():
            finding += " (or less, which would look like noise of the process)"
        return Advice(finding, variance(stated).tolist(), remedy, setup.allows_for(self.name, sizes))

    def priors(self, detector: Detector, uncertainty: Uncertainty, modes: int) -> Iterable[Prior]:
        """A louder vacuum makes the dark noise a smaller share of it. A gain is the root of a variance."""
        errors = DetectorErrors.of(uncertainty, detector, modes)
        for mode in np.flatnonzero(errors.vacuum):
            error = errors.vacuum * (np.arange(modes) == mode)
            yield Prior(VACUA, {EFFICIENCY.name: error * errors.dark_leverage, self.name: error / 2})

    def moved_amplitude(self, measured: MeasuredAmplitude, size: float) -> tuple[float, complex]:
        return -measured.power * size, 0j


VACUUM_LEVEL = VacuumLevel(
    "vacuum level",
    either_way(_WIDEST_GAIN),
    either_way(LOG_SCALE_SPAN),
    step=0.2,
    keys=("vacuum_variance", "vacuum_file", "dark_file"),
    uncertainty_keys=("vacuum_variance", "vacuum_samples"),
    is_open_ended=True,
)


class UncertainQuadratures(UncertainDetector):
    """Homodyne and heterodyne detection. With D[c]ρ = cρc† − ½{c†c, ρ}, each mode's map is

        exp(v Y) exp(e X),   X = −D[a],   Y = (2c − 1) D[a] + (2c + 1) D[a†].

    The first factor multiplies the efficiency by eᵉ. The second multiplies every outcome by eᵛ: the mean amplitude by
    eᵛ, and V + c by e²ᵛ, where V is the state's variance and c the detector's `input_noise`. It can add photons, so
    the seen state has a few more levels. Both keep m − n in |m⟩⟨n|, so there is one small matrix for each m − n.

    For v < 0 that map takes noise away, which magnifies the error of the truncation without limit. Behind a noisy
    amplifier it would have to take away much. So there the parts belong to a quieter detector, with c′ = c exp(2v₀),
    and the map is

        exp((v − v₀) Y(c′)) exp(v₀ Y(0)) exp(e X),

    whose first factor only adds noise, and whose second only shrinks the state a little.
    """

    def __init__(
        self, detector: Detector, parameters: Sequence[DetectorParameter], rates: Rates, layout: Layout
    ) -> None:
        super().__init__(detector, parameters, rates, layout)
        modes = layout.modes
        self.efficiency_rates = layout.tensor(rates_of(rates(EFFICIENCY.name)))
        self.scale_rates = layout.tensor(rates_of(rates(VACUUM_LEVEL.name)))
        scale_error = np.linalg.norm(rates(VACUUM_LEVEL.name), axis=0)  # one standard deviation of v
        # To a state of n photons, v adds about v (2c + 1) (n + 1) more.
        photons_a_deviation = float((scale_error * (2 * detector.input_noise(modes) + 1)).max())
        top_photons = REACH * photons_a_deviation * layout.levels_out
        self.levels = layout.levels_out
        if top_photons:
            self.levels += min(_FEWEST_EXTRA_LEVELS + round(_LEVELS_A_PHOTON * top_photons), _MOST_EXTRA_LEVELS)
        self.coordinates = self.levels ** (2 * modes)

        self.lowest = 0.0  # v₀
        if top_photons > _FEW_PHOTONS and "added_noise" in detector.keywords():
            self.detector, self.lowest = _quieter(detector, -_QUIET_REACH * float(scale_error.max()))
        deviations_spared = -self.lowest / float(scale_error.max()) if self.lowest else 0.0
        most_taken = top_photons * (1 - deviations_spared / REACH)  # from the top level
        most_added = photons_a_deviation * (REACH + deviations_spared)  # to the vacuum
        if max(most_taken, most_added) > _MOST_PHOTONS:
            self.notices = (_TOO_UNCERTAIN,)

        harmonics = np.arange(1 - layout.levels_out, layout.levels_out)[:, None]
        lower = np.arange(self.levels)  # the lesser of m and n
        m, n = lower + harmonics.clip(0), lower + (-harmonics).clip(0)
        self.small = _Diagonals(m, n, layout.levels_out, layout)  # of an output state
        self.large = _Diagonals(m, n, self.levels, layout)  # of a seen state
        loss, gain = _dissipators(m, n, self.levels)
        noise = self.detector.input_noise(modes)
        self.efficiency_generator = layout.tensor(-loss)
        self.scale_generator = layout.tensor(np.array([(2 * c - 1) * loss + (2 * c + 1) * gain for c in noise]))
        self.shrinking = torch.linalg.matrix_exp(layout.tensor(self.lowest * (gain - loss))) if self.lowest else None

    def parts(self, records: dict[int, Record]) -> list[Part]:
        return self.detector.outcomes(records, self.levels**self.layout.modes, self.layout.device)

    def at(self, theta: Tensor) -> Readout:
        def exponential(rates: Tensor, generator: Tensor, start: float = 0.0) -> Tensor:
            amounts = (theta[..., None, :, None] * rates).sum(-2) - start
            return torch.linalg.matrix_exp(amounts[..., None, None, None] * generator)

        # Shape (..., probes or 1, modes, m − n, levels, levels).
        lossy = exponential(self.efficiency_rates, self.efficiency_generator)
        if self.shrinking is not None:
            lossy = self.shrinking @ lossy
        maps = exponential(self.scale_rates, self.scale_generator, self.lowest) @ lossy
        plain = maps.unbind(-4)
        transposed = maps.mT.unbind(-4)

        def derivatives(states: Tensor) -> Tensor:
            total = states.new_zeros(())
            by_efficiency, by_scale = maps @ self.efficiency_generator, self.scale_generator @ maps
            for rates, slopes in ((self.efficiency_rates, by_efficiency), (self.scale_rates, by_scale)):
                for mode, slope in enumerate(slopes.unbind(-4)):
                    matrices = (*plain[:mode], slope, *plain[mode + 1 :])
                    total = total + rates[..., mode, None] * _mapped(matrices, states, self.small, self.large)
            return total

        return Readout(
            functools.partial(_mapped, plain, source=self.small, target=self.large),
            functools.partial(_mapped, transposed, source=self.large, target=self.small),
            derivatives,
        )


def _quieter(detector: Any, wanted: float) -> tuple[Detector, float]:
    """The detector whose noise is c exp(2v₀), and v₀: the `wanted` one, if there is that much added noise to remove."""
    noise = float(detector.input_noise(1)[0])
    efficiency = float(detector.effective_efficiencies(1)[0])
    removed = min(noise * -math.expm1(2 * wanted) * efficiency, detector.added_noise)
    quiet = dataclasses.replace(detector, added_noise=detector.added_noise - removed)
    return quiet, math.log(float(quiet.input_noise(1)[0]) / noise) / 2


class _Diagonals:
    """A matrix of so many levels, as its diagonals: the entries (m, n) that lie within it, padded with zeros."""

    def __init__(self, m: np.ndarray, n: np.ndarray, levels: int, layout: Layout) -> None:
        inside = np.maximum(m, n) < levels
        entries = np.where(inside, m * levels + n, levels**2)
        places = np.full(levels**2, m.size)
        places[entries[inside]] = np.flatnonzero(inside)
        self.levels, self.shape = levels, m.shape
        self.entries, self.places = layout.tensor(entries.ravel(), torch.int64), layout.tensor(places, torch.int64)

    def gathered(self, matrices: Tensor) -> Tensor:
        """From (..., levels²) to (..., m − n, the lesser of m and n)."""
        return torch.nn.functional.pad(matrices, (0, 1)).index_select(-1, self.entries).unflatten(-1, self.shape)

    def scattered(self, diagonals: Tensor) -> Tensor:
        """The reverse."""
        return torch.nn.functional.pad(diagonals.flatten(-2), (0, 1)).index_select(-1, self.places)


def _mapped(matrices: tuple[Tensor, ...], states: Tensor, source: _Diagonals, target: _Diagonals) -> Tensor:
    """Apply each mode's matrices. They are real and the same for m − n and n − m, so they suit real coordinates."""

    def last_mode(matrix: Tensor, rows: Tensor) -> Tensor:
        shared = matrix.shape[-4] == 1  # then the rows of all probes meet it in one product
        grouped = rows.flatten(-3, -2).unsqueeze(-3) if shared else rows
        diagonals = source.gathered(grouped).transpose(-3, -2)
        mapped = target.scattered((diagonals @ matrix.mT).transpose(-3, -2))
        return mapped.view(*mapped.shape[:-3], *rows.shape[-3:-1], -1)

    if len(matrices) == 1:
        return last_mode(matrices[0], states)
    count = states.shape[-2]
    pairs = states.unflatten(-1, (source.levels,) * 4).transpose(-3, -2).flatten(-2).flatten(-3, -2)
    for matrix in reversed(matrices):  # `pairs` has the axes (m₁, n₁) and (m₂, n₂), which take turns to be last
        pairs = last_mode(matrix, pairs.flatten(-3, -2)).unflatten(-2, (count, -1)).mT
    return pairs.flatten(-2).unflatten(-1, (target.levels,) * 4).transpose(-3, -2).flatten(-4)


def _dissipators(m: np.ndarray, n: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """D[a] and D[a†] on each diagonal. With a† truncated at `levels`, both keep the trace exactly."""
    inside = np.maximum(m, n) < levels
    link = np.sqrt(m * n) * inside  # between (m, n) and (m − 1, n − 1)
    down = np.eye(levels, k=1) * link[:, None, :]  # aρa†
    stay = np.eye(levels) * inside[:, None, :]
    lowering = m + n  # {a†a, ρ}
    raising = (m + 1) * (m < levels - 1) + (n + 1) * (n < levels - 1)  # {aa†, ρ}
    loss = down - stay * lowering[:, None, :] / 2
    gain = down.transpose(0, 2, 1) - stay * raising[:, None, :] / 2
    return loss, gain
