"""What one file gives: an array for each role, with the evidence for it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from csqpt_torch._io.roles.assignment import Choice, Grounds, assign
from csqpt_torch._io.roles.positions import warnings_of_positions
from csqpt_torch._io.roles.remedies import POLAR_ADVICE, columns_line
from csqpt_torch._io.roles.repeats import pooling_note, warnings_of_repeats
from csqpt_torch._io.roles.shapes import FEWEST_ROWS, even_step, looks_like_phases, why_not_samples
from csqpt_torch._io.roles.unused_columns import unused_column_warnings
from csqpt_torch._io.tables.meanings import is_polar, is_rate
from csqpt_torch._io.tables.names import parse_name
from csqpt_torch._io.tables.segments import find_segments
from csqpt_torch._io.tables.table import HEAD_ROWS, FileSpec, Packing, Table, axis_along
from csqpt_torch._support.errors import InputError

PLANE_EDGES = ("re_low", "re_high", "im_low", "im_high")
_EDGES = ("low", "high", "edges", *PLANE_EDGES)
_COUNTS = ("count", "even", "odd", "yes", "no", "total")
_TALLIES = (*_COUNTS, "photons", "phase_width")
FEWEST_BELOW_HEADER = 20  # rows, for a first row to stand out from
_MOSTLY = 0.5  # of the samples are whole numbers, if they are a converter's counts
_LONGEST_PULSE = 100  # points; a few segments that are longer are one record, saved in parts
_MOST_LISTED = 6  # columns or values in a message


@dataclass
class Role:
    """Where a role's numbers come from, and why they are taken for it."""

    source: str  # such as "column 2"
    basis: Grounds
    unit: str = ""  # as the file spells it
    support: str = ""  # what the values add
    packing: Packing | None = None
    name: str = ""  # of its column

    @property
    def evidence(self) -> str:
        return f"{self.basis.value}, and {self.support}" if self.support else self.basis.value


@dataclass
class ParsedFile:
    """An array for each role, all of one length, in the file's own units."""

    table: Table
    values: dict[str, np.ndarray]
    roles: dict[str, Role]
    place: Callable[[int], str]  # of an entry of the arrays, as messages name it
    sampled: Collection[str] = ()  # the roles that hold single measurements of light
    settled_by: str = ""  # the line of TOML that states these roles
    notes: list[str] = field(default_factory=list)  # more on how the table was understood
    warnings: list[str] = field(default_factory=list)
    has_own_phase_unit: bool = False  # the file or its [[probe]] gives the unit of its phases
    columns: dict[str, int] = field(default_factory=dict)  # of the roles that have one in the table

    def axis_of(self, vector: str, matrix: str) -> int | None:
        """The axis of one role's matrix on which the file says that another role's vector lies."""
        dimensions = [self.table.dimensions.get(self.columns.get(role, -1), ()) for role in (vector, matrix)]
        return axis_along(*dimensions)

    def follow_file(self, transpose: bool | None, stated: bool | None, evidence: str) -> bool | None:
        """`transpose` if it is set, with a warning if the file has `stated` otherwise; or else what the file says."""
        if stated is not None and transpose is None:
            self.notes.append(f"oriented by {evidence}")
        elif stated not in (None, transpose):
            self.warnings.append(
                f"{self.table.file} needs transpose = {str(stated).lower()} by {evidence}, but it was read the other "
                "way round, as `transpose` says. Remove that key, unless the file is wrong."
            )
        return stated if transpose is None else transpose

    def has_phase_in_each_row(self, matrix: str, transpose: bool | None) -> bool | None:
        """For a square matrix: by `transpose`, or else by the dimension that the phases lie on."""
        axis = self.axis_of("phase", matrix)
        return self.follow_file(transpose, None if axis is None else axis == 0, "the dimension of its phases")

    def parts(self, role: str) -> tuple[str, ...]:
        """The arrays that hold a role's numbers."""
        if role in self.values:
            return (role,)
        return ("re", "im") if role == "beta" else ("low", "high")

    def drop_missing(self) -> None:
        """Leave out the samples that the file itself marks as missing."""
        if not self.table.filled:
            return
        missing = np.any([np.isnan(array) for array in self.values.values()], axis=0)
        if missing.all():
            raise InputError(f"{self.table.file} marks all its values as missing. Check that the data were written.")
        if missing.any():
            self.warnings.append(
                f"{self.place(int(missing.argmax()))}: the file marks {missing.sum():,} sample(s) as missing, the "
                "first of them here. They were left out. That biases the result if they failed for being large."
            )
            kept = np.flatnonzero(~missing)
            place = self.place
            self.values = {role: array[kept] for role, array in self.values.items()}
            self.place = lambda index: place(int(kept[index]))


def given_phase(spec: FileSpec) -> Role:
    """The role of phases that come from outside the file."""
    return Role(spec.phase_source, Grounds.GIVEN, spec.stated_unit)


def role_of(table: Table, choice: Choice) -> Role:
    """The role of a column."""
    index = choice.index
    return Role(
        table.title(index), choice.basis, table.unit(index), packing=table.packings.get(index), name=table.name(index)
    )


def by_roles(
    table: Table,
    spec: FileSpec,
    roles: Sequence[str],
    advice: str = "",
    *,
    sampled: Collection[str] = (),
    aligned: bool = True,
) -> ParsedFile:
    """One column for each role. Variables may differ in shape unless they must be `aligned`."""
    table = table.upright(spec, len(roles))
    found = assign(table, spec, roles, sampled, advice)
    said = []
    for role, choice in found.items():
        said += [f"{role} {text}" for text in table.descriptions.get(choice.index, ())]
    table = replace(table, remarks=[*table.remarks, *said])
    values = {
        role: table.column(choice.index, infinite=role in _EDGES, real=role != "beta", gaps=bool(sampled))
        for role, choice in found.items()
    }
    leading = found[max(values, key=lambda role: values[role].ndim)].index
    values = {role: table.oriented_as(leading, found[role].index, array) for role, array in values.items()}
    for role in set(values) & set(_TALLIES):
        refuse_negative(table, values[role], table.title(found[role].index))
    shape = max((array.shape for array in values.values()), key=np.prod)
    if "total" in values and values["total"].size == 1:  # one number of shots for all the displacements
        values["total"] = np.full(shape, values["total"][0])
    in_shape = values
    if aligned:
        if len({array.shape for array in values.values()}) > 1:
            shapes = ", ".join(f"{table.title(found[role].index)} has {values[role].shape}" for role in values)
            raise InputError(f"The variables in {table.file} must have one shape, but {shapes}. Check `columns`.")
        values = {role: array.ravel() for role, array in values.items()}
    indices = {role: choice.index for role, choice in found.items()}
    described = {role: role_of(table, each) for role, each in found.items()}
    parsed = ParsedFile(table, values, described, _places(table, shape, aligned), sampled, columns_line(table, indices))
    parsed.columns = indices
    if not spec.skip_lines and (spec.layout is None or not sampled):
        parsed.warnings += check_first_row(table, [values[role] for role in sampled])
    if sampled and spec.layout is None:
        parsed.warnings += warnings_of_segments(table, values.get("phase", values.get("phase1")))
    for role in sampled:
        _check_samples(parsed, role)
    _check_names(parsed)
    _note_the_rest(parsed, found)
    parsed.warnings += unused_column_warnings(table, set(indices.values()), in_shape)
    if aligned and sampled and len(shape) == 2 and "phase1" not in roles:
        role = next(iter(sampled))
        pool(parsed, role, in_shape[role], axis=int(shape[1] <= shape[0]))
    return parsed


def pool(parsed: ParsedFile, role: str, matrix: np.ndarray, axis: int | None) -> None:
    """Note that each entry of a matrix is a sample, and check that `axis`, if any, only repeats the measurement."""
    parsed.notes.append(pooling_note(matrix))
    if axis is not None:
        parsed.warnings += warnings_of_repeats(matrix, axis, f"{parsed.table.file}: {parsed.roles[role].source}")


def _check_names(parsed: ParsedFile) -> None:
    """A name or a unit may speak against the role that a column was given."""
    for name, role in parsed.roles.items():
        taken = f"{parsed.table.file}: {role.source} was taken as {name}, but"
        if name in _COUNTS and (is_rate(role.name) or is_rate(role.unit)):
            message = (
                f"{taken} it seems to hold percentages, probabilities or rates. Give counts: the fit's errors depend "
                "on them."
            )
            if role.basis is not Grounds.KEY:
                raise InputError(message)
            parsed.warnings.append(message)
        elif name in ("re", "im") and is_polar(role.name):
            parsed.warnings.append(f"{taken} its name says that it is a magnitude or an angle.{POLAR_ADVICE}")
        elif name == "phase" and parse_name(role.name)[0] in ("i", "re", "real", "inphase"):
            parsed.warnings.append(f'{taken} its name is that of a real part. For I and Q, set kind = "heterodyne".')


def _places(table: Table, shape: tuple[int, ...], by_rows: bool) -> Callable[[int], str]:
    """Where the entries of a vector stand, or those of a matrix that is read row by row or column by column."""

    def place(index: int) -> str:
        row, *column = np.unravel_index(index, shape, order="C" if by_rows else "F")
        return table.place(int(row)) + "".join(f", column {each + 1}" for each in column)

    return place


def _check_samples(parsed: ParsedFile, role: str) -> None:
    """`columns` has the last word, except that it cannot make an axis a measurement."""
    described = parsed.roles[role]
    values = parsed.values[role]
    if described.basis not in (Grounds.KEY, Grounds.NAME):
        described.support = "its values scatter as samples do"
    elif looks_like_phases(values.real):
        parsed.warnings.append(
            f"{parsed.table.file}: {described.source} was taken as the {role}, but its values look like phases. "
            "Check the header and `columns`."
        )
    objection = why_not_samples(values) if described.basis is Grounds.KEY else ""
    if not objection:
        return
    message = (
        f"In {parsed.table.file}, `columns` gives the {role} {described.source}, which {objection}. "
        f"The file has {parsed.table.listing()}. Check `columns`, whose numbers count from 1."
    )
    if even_step(values.real.ravel()) is not None:
        raise InputError(message)
    parsed.warnings.append(message)


def unused_note(table: Table, used: set[int]) -> list[str]:
    """A note that lists the other columns, if there are any."""
    unused = [table.title(index) for index in range(table.width) if index not in used]
    if len(unused) > _MOST_LISTED:
        unused = [*unused[:_MOST_LISTED], "…"]
    return [f"not used: {', '.join(unused)}"] if unused else []


def _note_the_rest(parsed: ParsedFile, found: dict[str, Choice]) -> None:
    table = parsed.table
    used = {choice.index for choice in found.values()}
    parsed.notes += unused_note(table, used)
    if table.left_out:
        parsed.notes.append(f"not read: {table.left_out}")
    parsed.warnings += [table.notices[index] for index in sorted(used) if index in table.notices]
    parsed.warnings += warnings_of_positions(table, found)


def check_first_row(table: Table, samples: list[np.ndarray], layout: str = "samples") -> list[str]:
    """A first row may number the columns, as pandas does, or count the rows. It is refused, or gets a warning."""
    if table.lines is None or table.names is not None or table.rows <= FEWEST_BELOW_HEADER:
        return []
    first, second = table.head(2).tolist()
    is_lying = table.line_word == "column"
    has_point, *others_have_point = *table.has_point, *[False] * (2 - len(table.has_point))
    numbers = first[1:] if np.isnan(first[0]) else first  # pandas leaves the cell above its index empty
    numbers_columns = any(numbers == list(range(start, start + len(numbers))) for start in (0, 1))
    is_padding = first == second and not others_have_point[0]
    if is_lying or is_padding or (table.width == 1 and has_point):  # 0.000 is a sample
        numbers_columns = False
    if not numbers_columns and first not in ([table.rows - 1], [table.rows - 1, table.width]):
        return []
    remedy = "remove it" if is_lying else f"set skip_lines = {table.lines[0]}"
    notice = f"{table.place(0)}: the row {row_in_words(first)} looks like a header"
    if not samples:  # counts are whole numbers anyway, but hardly ever these
        if numbers_columns and len(numbers) > 2:
            raise InputError(f"{notice}. If it is one, {remedy}. If it is data, name the columns in a line above it.")
        return []
    whole = np.mean(np.concatenate([column[1:HEAD_ROWS].real for column in samples]) % 1 == 0)
    message = (
        f"{notice}, for {'hardly any' if whole else 'no'} sample below it is a whole number. If it is one, {remedy}. "
        f"If it is data, set layout = {layout!r}."
    )
    if not whole or (whole < _MOSTLY and not has_point and all(others_have_point)):
        raise InputError(message)
    return [f"{message} It was kept."] if whole < _MOSTLY else []


def warnings_of_segments(table: Table, phase: np.ndarray | None) -> list[str]:
    """A warning if the points that are taken as samples are those of segments, each at one phase."""
    segments = find_segments(table)
    if segments is None:
        return []
    count, points = len(segments.starts), int(segments.starts[1])
    is_split_record = count < FEWEST_ROWS and points > _LONGEST_PULSE
    if is_split_record or (phase is not None and phase.size > points and np.ptp(phase.ravel()[:points])):
        return []
    return [
        f"{table.file} holds {count:,} segments of {points:,} points, by {segments.evidence}, but each point was taken "
        "as a sample. If each segment is the trace of one pulse, set `temporal_mode` in [detector]. If the points are "
        "samples, set layout = 'samples'."
    ]


def row_in_words(row: Sequence[float] | np.ndarray) -> str:
    """The first values of a row, for a message."""
    return ", ".join(f"{value:g}" for value in row[:_MOST_LISTED])


def refuse_negative(table: Table, counts: np.ndarray, title: str) -> None:
    """Name the first negative count."""
    if (counts < 0).any():
        where = tuple(np.argwhere(counts < 0)[0])
        raise InputError(
            f"{table.place(where[0])}: {title} holds {counts[where]:g}, but must not be negative. "
            "Check the order of the columns, or name them with `columns`."
        )
