"""How well the calibration is known, as the user declares it."""

from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from csqpt_torch._detectors.base import Detector
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import PerMode, for_modes, per_mode, real_number

LARGEST_ERROR = 0.5  # as a share of the quantity. Beyond it, nothing has been calibrated.


@dataclass(frozen=True)
class Uncertainty:
    """One standard deviation of each part of the calibration. Intervals include them.

    With two modes, each detector errs on its own, and every value but `amplitude` may be a pair.

    Attributes:
        amplitude: Relative. One factor that is common to all coherent probes.
        efficiency: Absolute: 0.02 for an efficiency of 0.75 ± 0.02.
        vacuum_variance: Relative.
        vacuum_samples: How many independent samples measured the vacuum's variance, as those of a vacuum_file do.
            They add √(2 / samples) to `vacuum_variance`, in quadrature.
        dark_samples: The same for the detector's `dark_noise`. They add to `efficiency`.
        full_scale: Of Wigner grids. Relative.
        background: Of Wigner grids. Absolute, in the units of their values.

    >>> Uncertainty(amplitude=0.02, efficiency=0.01)
    Uncertainty(amplitude=0.02, efficiency=0.01)
    """

    amplitude: float = 0.0
    efficiency: PerMode = 0.0
    vacuum_variance: PerMode = 0.0
    vacuum_samples: PerMode | None = field(default=None, kw_only=True)
    dark_samples: PerMode | None = field(default=None, kw_only=True)
    full_scale: float = field(default=0.0, kw_only=True)
    background: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "amplitude", _deviation(self.amplitude, "amplitude"))
        object.__setattr__(self, "full_scale", _deviation(self.full_scale, "full_scale"))
        object.__setattr__(self, "background", real_number(self.background, "The uncertainty 'background'", 0))
        for key in ("efficiency", "vacuum_variance"):
            object.__setattr__(self, key, per_mode(getattr(self, key), key, _deviation))
        for key in ("vacuum_samples", "dark_samples"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, per_mode(getattr(self, key), key, _sample_count))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in given_keys(self).items())
        return f"Uncertainty({arguments})"


@dataclass(frozen=True)
class DetectorErrors:
    """Relative errors of the effective efficiency and of the vacuum's variance, for each mode, by origin."""

    declared_efficiency: np.ndarray
    dark_trace: np.ndarray
    declared_vacuum: np.ndarray
    vacuum_trace: np.ndarray
    dark_leverage: np.ndarray  # d/(1 − d), by which a relative error of the dark share d moves ln(1 − d)

    @classmethod
    def of(cls, uncertainty: Uncertainty, detector: Detector, modes: int) -> Self:
        def of_variance(samples: PerMode | None) -> np.ndarray:
            """The relative error of a variance from so many samples; 0 for None."""
            return np.sqrt(2 / for_modes(samples or np.inf, modes))

        dark = detector.dark_shares(modes)
        leverage = dark / (1 - dark)
        return cls(
            declared_efficiency=for_modes(uncertainty.efficiency, modes) / detector.stated_efficiencies(modes),
            dark_trace=leverage * of_variance(uncertainty.dark_samples),
            declared_vacuum=for_modes(uncertainty.vacuum_variance, modes),
            vacuum_trace=of_variance(uncertainty.vacuum_samples),
            dark_leverage=leverage,
        )

    @property
    def efficiency(self) -> np.ndarray:
        return np.hypot(self.declared_efficiency, self.dark_trace)

    @property
    def vacuum(self) -> np.ndarray:
        return np.hypot(self.declared_vacuum, self.vacuum_trace)


def given_keys(uncertainty: Uncertainty) -> dict[str, PerMode]:
    """The values that say that something is uncertain."""
    values = {each.name: getattr(uncertainty, each.name) for each in fields(uncertainty)}
    return {key: value for key, value in values.items() if np.any(value)}


def _deviation(value: object, key: str) -> float:
    try:
        return real_number(value, f"The uncertainty {key!r}", 0, LARGEST_ERROR)
    except InputError as error:
        raise InputError(f"{error} Give one standard deviation, and write 2% as 0.02.") from None


def _sample_count(value: object, key: str) -> float:
    """A variance needs two samples at least."""
    return real_number(value, key, 2)
