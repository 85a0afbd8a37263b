"""The layouts of a grid: columns, variables, or a matrix with its axes in its margins or in other files."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from csqpt_torch._detectors import KINDS
from csqpt_torch._detectors.grids.detector import GridDetector
from csqpt_torch._detectors.traits import detector_class
from csqpt_torch._io.grids.aborted import drop_unplaced, restore_blanks
from csqpt_torch._io.grids.orientation import axis_by_dimensions, axis_of_rows, corner_labels
from csqpt_torch._io.roles.assignment import Choice, Grounds
from csqpt_torch._io.roles.auxiliary_columns import credit_names, naming_auxiliaries
from csqpt_torch._io.roles.columns import chosen, chosen_columns, named
from csqpt_torch._io.roles.parsed_file import ParsedFile, Role, check_first_row, role_of, unused_note
from csqpt_torch._io.roles.positions import warnings_of_positions
from csqpt_torch._io.roles.remedies import columns_line, other_reading, say_which
from csqpt_torch._io.roles.unused_columns import flag_warnings, probe_columns
from csqpt_torch._io.tables.meanings import functions_named
from csqpt_torch._io.tables.names import GRID_WORDS, is_bookkeeping, is_other_quantity, parse_name, words_in
from csqpt_torch._io.tables.table import QUOTED_CELL, FileSpec, Table, in_words
from csqpt_torch._io.tables.text.dialect import Dialect, is_missing
from csqpt_torch._support.errors import InputError

AXES = ("re", "im")
_NEEDED = (*AXES, "value")
GRID_ROLES = (*_NEEDED, "sigma")
_MATRIX = "matrix"  # in `columns`, it says which plane a whole matrix is
_NAME_THE_AXES = (
    'If it is a matrix, name the files of its axes, as in columns = { re = "x.npy", im = "y.npy" }. '
    "Otherwise say which column is which: columns = { re = <column>, im = <column>, value = <column> }."
)

Found = dict[str, tuple[np.ndarray, Role]]


@dataclass
class ParsedGrid(ParsedFile):
    """Each array keeps its own shape."""

    transpose: bool = False  # whether the rows of a matrix run along re
    plane: str = "value"  # the column of the detector's grids that its values are


def read_grid(
    detector: GridDetector, table: Table, spec: FileSpec, axes: Mapping[str, Table], *, is_vacuum: bool = False
) -> list[ParsedGrid]:
    """For each plane: re, im, value and perhaps sigma, each in its own shape. `axes` are tables of their own."""
    if spec.layout is not None:
        raise InputError("A grid shows its layout by its shape. Remove `layout`.")
    words = detector.record_types[0].value_words
    if extra := [role for role in spec.columns if role not in (*GRID_ROLES, *words, "beta")]:
        roles = ", ".join([*AXES, *words, "sigma"])
        raise InputError(f"`columns` names {extra[0]!r}, but {table.file} is read as {roles}. Remove it.")
    if len(words) == 1:
        parsed_files = [_read_plane(table, spec, axes, is_vacuum=is_vacuum)]
    else:
        parsed_files = _read_parts(table, spec, axes, words)
    for parsed in parsed_files:
        _check_quantity(parsed, detector)
    return parsed_files


def _read_parts(table: Table, spec: FileSpec, axes: Mapping[str, Table], words: Mapping[str, str]) -> list[ParsedGrid]:
    """The real and the imaginary part of a function, which only names, `columns` or complex numbers can tell apart."""
    shared = {role: choice for role, choice in spec.columns.items() if role not in (*words, "value")}
    choices = {role: choice for role, choice in spec.columns.items() if role in words}
    if list(choices.values()) == [_MATRIX] and not named(table, {_MATRIX}):
        return [replace(_read_plane(table, replace(spec, columns=shared), axes), plane=next(iter(choices)))]
    columns = {
        role: Choice(index, Grounds.KEY)
        for role, index in chosen_columns(table, replace(spec, columns=choices)).items()
    }
    if not columns and "value" not in spec.columns:
        for role, own in words.items():
            _choose_by_name(table, columns, role, frozenset(own.split()))
    parsed_files = []
    for role, choice in columns.items():
        beside = {each.index for each in columns.values()}
        parsed = _read_plane(table, replace(spec, columns={**shared, "value": choice.index + 1}), axes, beside=beside)
        parsed.roles["value"].basis = choice.basis
        parsed_files.append(replace(parsed, plane=role))
    if parsed_files:
        return parsed_files
    if not any(np.iscomplexobj(table.fetch(index)) for index in range(table.width)):
        parts = ", ".join(f"{role} = <column>" for role in words)
        raise InputError(
            f"{table.file} has {table.listing()}, so it is unclear where to find {' or '.join(words)}. Say which is "
            f"which, by name or by number from 1: columns = {{ re = <column>, im = <column>, {parts} }}. Leave out a "
            f'part that was not measured. For a whole matrix, write {next(iter(words))} = "{_MATRIX}" there.'
        )
    parsed_files = [_read_plane(_part_of(table, spec, part), spec, axes) for part in (np.real, np.imag)]
    return [replace(parsed, plane=role) for parsed, role in zip(parsed_files, words, strict=True)]


def _part_of(table: Table, spec: FileSpec, part: Callable[[np.ndarray], np.ndarray]) -> Table:
    """The table with one part of its complex values. Complex displacements stay as they are."""
    kept = {chosen(table, spec.columns["beta"])} if "beta" in spec.columns else set(named(table, GRID_WORDS["beta"]))
    is_matrix = not table.variables and table.width > len(GRID_ROLES) and table.names is None

    def fetch(index: int) -> np.ndarray:
        values = table.fetch(index)
        is_value = is_matrix or (index not in kept and np.iscomplexobj(values) and np.nan_to_num(values.imag).any())
        return np.where(np.isnan(values), np.nan, part(values)) if is_value else values

    return replace(table, fetch=fetch)


def _read_plane(
    table: Table, spec: FileSpec, axes: Mapping[str, Table], *, is_vacuum: bool = False, beside: Collection[int] = ()
) -> ParsedGrid:
    """The columns `beside` hold other planes."""
    found: Found = {
        role: (_axis(own), Role(own.file, Grounds.KEY, own.unit(0), name=own.name(0))) for role, own in axes.items()
    }
    parsed = ParsedGrid(table, {}, {}, lambda index: table.file, transpose=bool(spec.transpose))
    margins = None if axes or spec.columns else _margins(table)
    if margins:
        labels = corner_labels(table.name(0), spec)
        rows = axis_of_rows(labels)
        _orient(parsed, spec, rows, f"its corner, {table.name(0)!r}")
        is_labelled = parse_name(table.name(0))[0] not in ("", *GRID_WORDS["value"])
        if is_labelled and rows is None and spec.transpose is None:
            parsed.warnings.append(
                f"The corner of {spec.name}, {table.name(0)!r}, does not say which axis is which, so its first column "
                "was taken as im. Set transpose = true if it is re, or else false."
            )
        found = _bordered(*margins, labels, transpose=parsed.transpose)
    elif len(axes) == len(AXES) and not table.variables and not _are_columns_chosen(table, spec):
        found["value"] = (_matrix(table, 0), Role("the whole matrix", Grounds.LAYOUT, table.unit(0)))
        _follow_dimensions(parsed, spec, found, 0)
    else:
        completed = naming_auxiliaries(table, spec, "vacuum_file", [("value",)]) if is_vacuum else spec
        found = _by_columns(parsed, completed, found, beside)
        parsed.roles = {role: source for role, (_, source) in found.items()}
        credit_names(parsed, completed, spec)
    parsed.values = {role: found[role][0] for role in GRID_ROLES if role in found}
    parsed.roles = {role: found[role][1] for role in parsed.values}
    if not parsed.columns:  # the whole table is in use
        parsed.warnings += list(dict.fromkeys(table.notices.values()))[:1]
        if table.blanks and not margins:
            re, im = (parsed.values[axis].size for axis in AXES)
            restore_blanks(parsed, table.blanks, (re, im) if parsed.transpose else (im, re))
    drop_unplaced(parsed, transpose=parsed.transpose)
    return parsed


def _orient(parsed: ParsedGrid, spec: FileSpec, rows: str | None, evidence: str) -> None:
    """Follow the file, which says that its `rows` run along re or im. `transpose` has the last word."""
    parsed.transpose = bool(parsed.follow_file(spec.transpose, None if rows is None else rows == "re", evidence))


def _follow_dimensions(parsed: ParsedGrid, spec: FileSpec, found: Found, index: int) -> None:
    """Orient the matrix in this column by its dimensions, unless each value has its own re and im."""
    dimensions = parsed.table.dimensions.get(index, ())
    if len(dimensions) != len(AXES) or not any(dimensions) or any(found[axis][0].ndim > 1 for axis in AXES):
        return
    axes = {axis: parsed.table.dimensions.get(parsed.columns.get(axis, -1), ((found[axis][1].name,),)) for axis in AXES}
    if axes["re"] == axes["im"] and found["re"][1].source == found["im"][1].source:  # one axis serves for both
        axes = {axis: own for axis, own in axes.items() if found[axis][1].basis is Grounds.NAME}
    rows = axis_by_dimensions(dimensions, axes, spec.name)
    _orient(parsed, spec, rows, in_words(dimensions))
    if rows is None and spec.transpose is None and len(set(found["value"][0].shape)) == 1:
        parsed.warnings.append(
            f"{spec.name}: {in_words(dimensions)} do not say which axis is which, so its rows were taken to run along "
            "im. Set transpose = true if they run along re, or else false."
        )


def _check_quantity(parsed: ParsedGrid, detector: GridDetector) -> None:
    """The name of the values may say that they are another function. A title or the file's name may suggest it."""
    expected = f"a {detector.function}"

    def other_function(text: str) -> str:
        found = functions_named(text)
        return "" if expected in found else next(iter(found), "")

    table = parsed.table
    role = parsed.roles["value"]
    index = parsed.columns.get("value")
    own = [table.array_name.rpartition("/")[2], role.name]
    if index is not None and table.hints:
        own.append(table.hints[index])
    about = [*table.descriptions.get(index or 0, ()), *table.remarks, table.array_name, Path(table.file).stem]
    about += table.names[index or 0].split("/")[:-1] if table.names and table.variables else ()
    about += table.names[:1] if table.names and index is None else ()  # the corner
    if any(expected in functions_named(name) for name in own):
        return
    named_as = next(filter(None, map(other_function, own)), "")
    wordy = [text for text in about if parse_name(text)[0] != "q"]  # that alone may be an axis
    if function := named_as or next(filter(None, map(other_function, wordy)), ""):
        kinds = [kind for kind in KINDS if function == f"a {getattr(detector_class(kind), 'function', '')}"]
        other = (
            f'Or set kind = "{kinds[0]}".'
            if kinds
            else 'The samples or counts behind a Q function need kind = "heterodyne".'
        )
        message = (
            f'{table.file} names {function}, but kind = "{detector.kind}" is for {detector.function}s. '
            f"If it holds one, use that word in place of the other. {other}"
        )
        if named_as and role.basis is not Grounds.KEY:
            raise InputError(message)
        parsed.warnings.append(message)
    elif role.basis is Grounds.LAST and is_other_quantity(role.name):
        parsed.warnings.append(
            f"{table.file}: {role.source} was taken as the value, but its name is that of another quantity. If that "
            f"is right, say so with {columns_line(table, parsed.columns)}."
        )


def _are_columns_chosen(table: Table, spec: FileSpec) -> bool:
    return table.names is not None or any(isinstance(choice, int) for choice in spec.columns.values())


def _axis(table: Table) -> np.ndarray:
    if table.variables and table.width > 1:
        raise InputError(f"{table.file} should hold one axis, but has {table.listing()}. Save each axis on its own.")
    return _matrix(table, 0).squeeze()


def _readings(table: Table, index: int, *, real: bool = True) -> np.ndarray:
    """A column in which NaN, an empty cell, or a mark such as N/A stands for a missing point."""
    if index in table.garbled:
        line, text = table.garbled[index]
        raise InputError(
            f"{table.file}, {table.line_word} {line}: {table.title(index)} holds {text[:QUOTED_CELL]!r}, which is not "
            "a number. Correct it, or write NaN for a missing point. If it is a number, set `decimal` and `delimiter`."
        )
    return replace(table, filled={index}, first_faults={}).column(index, real=real, gaps=True)


def _matrix(table: Table, first: int) -> np.ndarray:
    return np.stack([_readings(table, index) for index in range(first, table.width)], axis=1)


def _margins(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The first row, the first column and the rest, if the two are axes. The corner may hold a label, 0 or a count."""
    if table.variables or table.width <= len(GRID_ROLES):
        return None
    if table.names is not None:
        numbers = [Dialect("\t", ".").number(name.replace(",", ".")) for name in table.names[1:]]
        if any(
            name and number is None and not is_missing(name)
            for name, number in zip(table.names[1:], numbers, strict=True)
        ):
            return None
        top = np.array([np.nan if number is None else number.real for number in numbers])
        side = _readings(table, 0)
        matrix = _matrix(table, 1)
    else:
        corner, *top_row = table.head(1)[0]
        if corner not in (0, table.width - 1) and not np.isnan(corner):
            return None
        top = np.array(top_row)
        side = table.fetch(0)[1:].real
        matrix = _matrix(table, 1)[1:]
    measured = np.nan_to_num(matrix) != 0
    if not (_is_axis(top, measured.any(axis=0)) and _is_axis(side, measured.any(axis=1))):
        return None
    if _is_numbering(top) and _is_numbering(side):
        raise InputError(
            f"The margins of {table.file} only number its rows and columns. Write the displacements there, or save "
            "the matrix without margins and name the files of its axes in `columns`."
        )
    return top, side, matrix


def _is_axis(margin: np.ndarray, is_measured: np.ndarray) -> bool:
    """Whether a margin runs one way. Where nothing was measured, it too may be empty or 0."""
    written = np.isfinite(margin)
    return _is_monotonic(margin[written & (is_measured | (margin != 0))]) or _is_monotonic(margin[written])


def _is_monotonic(axis: np.ndarray) -> bool:
    return len(axis) > 1 and abs(np.sign(np.diff(axis)).sum()) == len(axis) - 1


def _is_numbering(axis: np.ndarray) -> bool:
    return np.array_equal(axis - axis[0], np.arange(len(axis))) and axis[0] in (0, 1)


def _bordered(top: np.ndarray, side: np.ndarray, matrix: np.ndarray, labels: list[str], *, transpose: bool) -> Found:
    along_top, along_side = AXES[::-1] if transpose else AXES
    side_name, top_name, *_ = *labels, "", ""
    return {
        along_top: (top, Role("the first row", Grounds.LAYOUT, parse_name(top_name)[1], name=top_name)),
        along_side: (side, Role("the first column", Grounds.LAYOUT, parse_name(side_name)[1], name=side_name)),
        "value": (matrix, Role("the matrix within them", Grounds.LAYOUT)),
    }


def _by_columns(parsed: ParsedGrid, spec: FileSpec, axes: Found, beside: Collection[int]) -> Found:
    """The `axes` that have files of their own, and the other roles from the table."""
    table = parsed.table
    roles = [role for role in GRID_ROLES if role not in axes]
    if table.hints and any(words_in(hint) & words for hint in table.hints for words in GRID_WORDS.values()):
        table = replace(table, names=table.hints, hints=None)
    has_row_for_each_role = table.names is None and table.rows in (len(_NEEDED), len(GRID_ROLES))
    if has_row_for_each_role and table.width > len(GRID_ROLES):
        table = replace(Table.of(table.file, table.form, _matrix(table, 0).T), remarks=table.remarks)
    if not spec.skip_lines:
        check_first_row(table, [])
    choices = _choices(table, spec, roles)
    parsed.columns = {role: choice.index for role, choice in choices.items()}
    found = dict(axes)
    for role, choice in choices.items():
        source = role_of(table, choice)
        values = _readings(table, choice.index, real=role != "beta")
        values = table.oriented_as(choices["value"].index, choice.index, values)
        if role == "beta":
            found |= {"re": (values.real, source), "im": (values.imag, source)}
        else:
            found[role] = (values, source)
    used = {*beside, *(choice.index for choice in choices.values())}
    parsed.notes += unused_note(table, used)
    parsed.warnings += [table.notices[index] for index in sorted(used) if index in table.notices]
    parsed.warnings += warnings_of_positions(table, choices) + flag_warnings(table, used, {"value": found["value"][0]})
    if table.variables:
        _follow_dimensions(parsed, spec, found, choices["value"].index)
    elif marks := probe_columns(table, used, {role: values for role, (values, _) in found.items()}):
        raise InputError(f"{table.file}: {table.title(marks[0])} varies. Give each probe's grid a file of its own.")
    return found


def _choices(table: Table, spec: FileSpec, roles: list[str]) -> dict[str, Choice]:
    """By `columns`, then by name, and then by position or as the only one left."""
    choices = _chosen(table, spec)
    if "re" in roles and named(table, {"p"}) and not named(table, GRID_WORDS["re"]):
        _choose_by_name(table, choices, "re", frozenset({"q"}))
    for role in roles:
        if role not in AXES or "beta" not in choices:
            _choose_by_name(table, choices, role, frozenset({role}), GRID_WORDS[role])
    if all(axis in roles and axis not in choices for axis in AXES):
        _choose_by_name(table, choices, "beta", GRID_WORDS["beta"])
    if "beta" in choices and "beta" not in spec.columns and not np.iscomplexobj(table.fetch(choices["beta"].index)):
        del choices["beta"]  # a real one may be an axis, or a size
    if table.names is None and not choices and len(roles) - 1 <= table.width <= len(roles):
        return {role: Choice(index, Grounds.POSITION) for index, role in enumerate(roles[: table.width])}

    if "re" in choices and "im" in roles and "im" not in choices and _has_one_axis(table, choices["re"].index):
        choices["im"] = Choice(choices["re"].index, Grounds.LAYOUT)
    settled = {*choices, *AXES} if "beta" in choices else set(choices)
    missing = [role for role in roles if role in _NEEDED and role not in settled]
    left = [index for index in _free(range(table.width), choices) if _could_be_values(table, index)]
    if missing == ["value"] and len(left) == 1:
        choices["value"] = Choice(left[0], Grounds.LAST)
    elif missing:
        known = {role: choices[role].index if role in choices else None for role in _NEEDED if role in roles}
        remedy = _NAME_THE_AXES if table.names is None else say_which(table, known) + other_reading(table, _NEEDED)
        raise InputError(
            f"{table.file} has {table.listing()}, so it is unclear where to find {', '.join(missing)}. {remedy}"
        )
    return choices


def _chosen(table: Table, spec: FileSpec) -> dict[str, Choice]:
    """The columns that `columns` names. One variable may be both axes."""
    shares_axis = table.variables and "re" in spec.columns and spec.columns["re"] == spec.columns.get("im")
    distinct = {role: choice for role, choice in spec.columns.items() if role != "im" or not shares_axis}
    indices = chosen_columns(table, replace(spec, columns=distinct))
    if shares_axis:
        indices["im"] = chosen(table, spec.columns["im"])
    return {role: Choice(index, Grounds.KEY) for role, index in indices.items()}


def _has_one_axis(table: Table, index: int) -> bool:
    """Whether a file holds square matrices and this one axis for them, as from QuTiP's wigner(rho, xvec, xvec)."""
    arrays = [size for other, size in enumerate(table.sizes) if other != index and size > 1]
    return bool(arrays) and all(size == table.sizes[index] ** 2 for size in arrays)


def _choose_by_name(table: Table, choices: dict[str, Choice], role: str, *ranks: frozenset[str]) -> None:
    """Give a role with no column the one that is named by the first of these sets of words to name any."""
    if role in choices:
        return
    for words in ranks:
        hits = _free(named(table, words), choices)
        if len(hits) > 1:
            clash = " and ".join(map(table.title, hits[:2]))
            raise InputError(f"In {table.file}, {clash} could both be the {role}. Name one in `columns`.")
        if hits:
            choices[role] = Choice(hits[0], Grounds.NAME)
            return


def _free(indices: Iterable[int], choices: dict[str, Choice]) -> list[int]:
    taken = {choice.index for choice in choices.values()}
    return [index for index in indices if index not in taken]


def _could_be_values(table: Table, index: int) -> bool:
    """Whether a column is neither a counter nor a single number."""
    if table.names and is_bookkeeping(table.name(index)):
        return False
    return not table.sizes or table.sizes[index] > 1
