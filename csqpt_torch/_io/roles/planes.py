"""From a table to named quantities: what all layouts share, and those with one row for each record."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from csqpt_torch._errors import InputError
from csqpt_torch._io.tables.names import PHASE_UNITS, VOLTS, assign, has, named, unit_of
from csqpt_torch._io.tables.table import FileSpec, Table

PLANE_EDGES = ("re_low", "re_high", "im_low", "im_high")
_EDGES = ("low", "high", *PLANE_EDGES)
_TALLIES = ("count", "even", "odd", "photons")
_RADIANS = {"rad": 1.0, "deg": math.pi / 180, "mrad": 1e-3}


@dataclass
class Piece:
    """What one file gives: an array for each role, all of one length, in the file's own units."""

    table: Table
    values: dict[str, np.ndarray]
    meaning: str  # how the table was understood, in words
    units: dict[str, str] = field(default_factory=dict)  # by role, as the header gives them
    warnings: list[str] = field(default_factory=list)

    @property
    def volts(self) -> set[str]:
        """The units of voltage in its header."""
        return {VOLTS[unit] for role, unit in self.units.items() if unit in VOLTS and not role.startswith("phase")}

    def convert_phases(self, spec: FileSpec, declared: str | None) -> None:
        """Bring the phases to radians. `declared` is the detector's phase_unit."""
        used = set()
        for role in [role for role in self.values if role.startswith("phase")]:
            stated = self.units.get(role) or self.units.get("phase") or spec.stated_unit
            unit = spec.phase_unit or _agreed_unit(stated, declared, spec.name)
            self.values[role] = self.values[role] * _RADIANS[unit]
            used.add(unit)
        self.meaning += f"; phases in {' and '.join(sorted(used))}" * bool(used)


def _agreed_unit(stated: str, declared: str | None, file: str) -> str:
    unit = PHASE_UNITS.get(stated)
    if stated and not unit and (not declared or stated in (*VOLTS, "pi", "π", "turns", "cycles")):
        raise InputError(
            f"{file} gives its phases in {stated!r}, which is not a known unit. Phases must be in radians or degrees: "
            "if they are, say which with `phase_unit` in this [[probe]]."
        )
    if unit and declared and unit != declared:
        raise InputError(
            f"{file} says that its phases are in {unit}, but [detector] has phase_unit = {declared!r}. "
            "Correct that, or, if the file is wrong, set `phase_unit` in this [[probe]]."
        )
    return unit or declared or "rad"


def by_roles(table: Table, spec: FileSpec, roles: Sequence[str], advice: str = "", *, aligned: bool = True) -> Piece:
    """One column for each role. Variables may differ in shape unless they must be `aligned`."""
    table = table.upright(spec, len(roles))
    found = assign(table, spec, roles, advice)
    values = {
        role: table.column(i, infinite=role in (*_EDGES, "edges"), real=role != "beta") for role, i in found.items()
    }
    for role in set(values) & {*_TALLIES, "phase_width"}:
        refuse_negative(table, values[role], table.title(found[role]))
    if aligned:
        if len({array.shape for array in values.values()}) > 1:
            shapes = ", ".join(f"{table.title(found[role])} has {array.shape}" for role, array in values.items())
            raise InputError(f"The variables in {table.file} must have one shape, but {shapes}. Check `columns`.")
        values = {role: array.ravel() for role, array in values.items()}
    meaning = ", ".join(f"{role} from {table.title(index)}" for role, index in found.items())
    if unused := [table.title(index) for index in range(table.width) if index not in found.values()]:
        meaning += f"; not used: {', '.join(unused[:6])}" + ", …" * (len(unused) > 6)
    piece = Piece(table, values, meaning, {role: unit_of(table, index) for role, index in found.items()})
    for index in set(named(table, {"probe", "alpha", "α", "state"})) - set(found.values()):
        if len(np.unique(table.fetch(index))) > 1:
            piece.warnings.append(
                f"{table.file}: {table.title(index)} varies, but all rows were taken as one probe's data. "
                "If the file holds several probes, give each its own file."
            )
    return piece


def refuse_negative(table: Table, counts: np.ndarray, title: str) -> None:
    """Name the first negative count."""
    if (counts < 0).any():
        where = tuple(np.argwhere(counts < 0)[0])
        raise InputError(
            f"{table.place(where[0])}: {title} holds {counts[where]:g}, but must not be negative. "
            "Check the order of the columns, or name them with `columns`."
        )


def read_heterodyne(table: Table, spec: FileSpec) -> Piece:
    """Outcomes as two real columns or one complex one, or counts in rectangles."""
    if spec.layout not in (None, "samples", "histogram"):
        raise InputError(f"Heterodyne data have the layout 'samples' or 'histogram', not {spec.layout!r}.")
    if spec.layout == "histogram" or (spec.layout is None and has(table, spec, "count")):
        return by_roles(table, spec, (*PLANE_EDGES, "count"), " If each row is one sample, set layout = 'samples'.")
    if (table.width == 1 or has(table, spec, "beta")) and not has(table, spec, "im"):
        piece = by_roles(table, spec, ("beta",))
        beta = piece.values.pop("beta")
        if not np.iscomplexobj(beta):
            raise InputError(f"{table.file} has one real column. Heterodyne data need re and im, or complex numbers.")
        piece.values.update(re=beta.real, im=beta.imag)
        return piece
    return by_roles(table, spec, ("re", "im"))


def read_displaced(table: Table, spec: FileSpec, tallies: tuple[str, str]) -> Piece:
    """The displacement, and the two further columns of a parity or counting detector."""
    if spec.layout is not None:
        raise InputError("Parity and counting data have only one layout. Remove `layout`.")
    piece = by_roles(table, spec, ("re", "im", *tallies))
    for role in tallies:
        if (values := piece.values[role]).max() <= 1 and (values % 1).any():
            piece.warnings.append(
                f"{table.file}: {role} looks like probabilities. Give counts: the fit's errors depend on them."
            )
            break
    return piece
