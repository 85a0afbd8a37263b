"""Quadratures that a file packs with scale_factor and add_offset.

The vacuum may be given in the units of the result, or in those of the stored numbers. Light is never far quieter than
the vacuum, nor thousands of times louder, so the data nearly always show which.
"""

from dataclasses import replace

import numpy as np

from csqpt_torch._io.records.calibration import VacuumScale
from csqpt_torch._io.records.units import SIGNAL_ROLES, channel_of, noise_variance
from csqpt_torch._io.roles.parsed_file import ParsedFile, Role
from csqpt_torch._io.tables.table import FileSpec, Packing
from csqpt_torch._io.tables.units import VOLTS
from csqpt_torch._support.errors import InputError

# Variances, over the vacuum's:
LIGHT = (0.02, 1000.0)  # from 17 dB of squeezing, more than has been measured; states within any cut-off stay below 250
DARK = (1e-5, 1.0)
Range = tuple[float, float]


class Packings:
    """Brings the quadratures of each file to the units in which the vacuum is given."""

    def __init__(self, *, has_vacuum_variance: bool, added_noise: float) -> None:
        self._has_vacuum_variance = has_vacuum_variance
        self._added_noise = added_noise
        self._vacuum: dict[int, Role] = {}  # by channel
        self._vacuum_spec: FileSpec | None = None

    def take_vacuum(self, parsed: ParsedFile, spec: FileSpec) -> None:
        """Note how vacuum_file is packed."""
        self._vacuum_spec = spec
        for name, role in _signals(parsed).items():
            if role.packing and spec.apply_scale is False:
                _as_stored(parsed, name, role.packing, "`apply_scale` says so")
            self._vacuum[channel_of(name)] = replace(role)

    def take(self, parsed: ParsedFile, spec: FileSpec, calibration: VacuumScale, possible: Range = LIGHT) -> None:
        """Settle the units of a data file, or of the dark_file. Raises where the data leave them open."""
        for name, role in _signals(parsed).items():
            vacuum = self._vacuum.get(channel_of(name)) or self._vacuum.get(0)
            if role.packing and spec.apply_scale is False:
                _as_stored(parsed, name, role.packing, "`apply_scale` says so")
            packing = role.packing or (vacuum and vacuum.packing)
            if not packing or (vacuum and _are_alike(role, vacuum)):
                continue
            vacuum_variance = calibration.variances[channel_of(name)] * (1 + self._added_noise)
            ratio = noise_variance(parsed, name) / vacuum_variance
            if role.packing and spec.apply_scale is None:
                self._settle_data(parsed, name, packing, ratio, possible)
            elif not role.packing and self._vacuum_spec and self._vacuum_spec.apply_scale is None:
                mean = calibration.offsets[channel_of(name)]
                _settle_vacuum(parsed, name, packing, ratio, possible, mean, self._vacuum_spec)

    def _settle_data(self, parsed: ParsedFile, name: str, packing: Packing, ratio: float, possible: Range) -> None:
        """The data are packed, and nothing says in which units the vacuum is."""
        file = parsed.table.file
        stored_ratio = ratio / packing.scale**2
        if not self._vacuum and packing.scale == 1:
            return  # a variance is the same with any offset
        if not self._vacuum and not self._has_vacuum_variance and packing.whole:
            return  # the default variance of 1/2 is not meant for counts
        if not _is_possible(stored_ratio, possible):
            parsed.notes.append(f"{packing} applied to the {name}")
            return
        if _is_possible(ratio, possible):
            raise InputError(
                f"{file} has {packing}, and it is unclear whether the vacuum is given in the units of the result or in "
                f"those of the stored numbers: the {name} would have {ratio:.3g} or {stored_ratio:.3g} times its "
                "variance. In this [[probe]], in [reading] or beside a dark_file's name, set apply_scale = true "
                "for the first, or false."
            )
        _as_stored(parsed, name, packing, f"it would have {ratio:.2g} times the vacuum's variance otherwise")
        if packing.offset and not self._vacuum:
            parsed.warnings.append(
                f"{file} has {packing}, but was read as stored, for only then does it suit vacuum_variance. So the "
                "stored 0 was taken as the vacuum's mean. If it is, set apply_scale = false. If the offset counts, set "
                f"vacuum_variance to {packing.scale**2:.6g} times its present value."
            )


def _settle_vacuum(
    parsed: ParsedFile, name: str, packing: Packing, ratio: float, possible: Range, mean: float, vacuum: FileSpec
) -> None:
    """Only vacuum_file is packed, so the data may be like its stored numbers. `mean` is that of its values."""
    stored_ratio = ratio * packing.scale**2
    if not _is_possible(stored_ratio, possible):
        return
    if _is_possible(ratio, possible):
        raise InputError(
            f"{vacuum.name} has {packing}, and it is unclear whether {parsed.table.file} is in the units of the result "
            f"or in those of the stored numbers: its {name} would have {ratio:.3g} or {stored_ratio:.3g} times the "
            f"vacuum's variance. Set vacuum_file = {{ file = '{vacuum.name}', apply_scale = true }} for the first, "
            "or false."
        )
    stored_mean = (mean - packing.offset) / packing.scale
    for part in parsed.parts(name):
        parsed.values[part] = mean + abs(packing.scale) * (parsed.values[part] - stored_mean)
    parsed.roles[name].unit = ""
    parsed.notes.append(
        f"the {name} taken to be in the stored units of {vacuum.name}: it would have {ratio:.2g} times the vacuum's "
        "variance otherwise"
    )


def _signals(parsed: ParsedFile) -> dict[str, Role]:
    return {name: role for name, role in parsed.roles.items() if name in SIGNAL_ROLES}


def _are_alike(role: Role, vacuum: Role) -> bool:
    """Whether both files say how their numbers become values, or both state a voltage."""
    return bool(role.packing and vacuum.packing) or (role.unit in VOLTS and vacuum.unit in VOLTS)


def _is_possible(ratio: float, possible: Range) -> bool:
    return possible[0] < ratio < possible[1]


def _as_stored(parsed: ParsedFile, name: str, packing: Packing, why: str) -> None:
    for part in parsed.parts(name):
        # A real offset moves only the real part of a complex amplitude.
        offset = 0 if (name, part) == ("beta", "im") else packing.offset
        stored = (parsed.values[part] - offset) / packing.scale
        parsed.values[part] = np.rint(stored) if packing.whole else stored
    parsed.roles[name].packing = None
    parsed.roles[name].unit = ""  # the file's unit is that of the result
    parsed.notes.append(f"the {name} read as stored, without {packing}: {why}")
