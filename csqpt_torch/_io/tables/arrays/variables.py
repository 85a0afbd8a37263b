"""From the arrays in a file to a table: one array as the table, or several as its columns."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from csqpt_torch._io.tables.arrays import attributes
from csqpt_torch._io.tables.arrays.contents import Contents, Variable
from csqpt_torch._io.tables.arrays.selection import selected
from csqpt_torch._io.tables.failures import naming_cause
from csqpt_torch._io.tables.meanings import FILL_NAME, SHOT_WORDS, is_flag
from csqpt_torch._io.tables.names import SYNONYMS, are_plainly_names, is_known, parse_name
from csqpt_torch._io.tables.table import Dimension, FileSpec, Table, flag_warning
from csqpt_torch._io.tables.units import is_known_unit
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import require_memory

REMEDY = "Save the arrays that are needed on their own, or give a histogram."
_NOTE_SHARE = 0.05  # of the largest plain array: an entry of a cell that is no larger is a note
_MOST_LISTED = 5  # of the things that were left out
_BYTES_PER_VALUE = 32


def as_table(spec: FileSpec, contents: Contents) -> Table:
    """The table that `variable` and `columns` ask for."""
    left_out = "; ".join(f"{name!r} ({what})" for name, what in list(contents.left_out.items())[:_MOST_LISTED])
    contents.variables |= {name: each for name, each in contents.booleans.items() if _holds_shots(spec, name, contents)}
    _check_readable(spec, contents, left_out)
    variables = selected(spec, with_stated_fills(contents.variables))
    names = list(variables)
    fetch = functools.cache(lambda index: _values(spec, names[index], variables[names[index]]))

    sizes = [math.prod(variable.shape) for variable in variables.values()]
    main = _main_arrays(variables, sizes)
    by_name = any(isinstance(choice, str) for choice in spec.columns.values())
    index = main[0] if main else 0
    single = len(names) == 1 or len(main) == 1  # whether one array is the whole table
    if single and by_name and len(names) > 1:  # the names in `columns` mean variables, unless that array has its own
        single = bool(attributes.column_names(variables[names[index]].attributes))
    if single:
        table = _one_array(spec, contents, names[index], variables[names[index]], fetch(index))
        contents.remarks += attributes.descriptions(variables[names[index]].attributes)
    else:
        table = _several(spec, contents.form, variables, fetch)
        table.sizes = sizes
    for position, name in enumerate(names):
        if sizes[position] == 1 and parse_name(name.rpartition("/")[2])[0] == "vacuumvariance":
            contents.remark(name, str(fetch(position)[0]))
    table.remarks = contents.remarks
    table.linked = contents.linked
    table.left_out = left_out
    for name, flags in contents.booleans.items():
        if (
            name not in variables
            and is_flag(name)
            and any(flags.shape[:1] == each.shape[:1] for each in variables.values())
        ):
            table.warnings += flag_warning(spec.name, f"variable {name!r}", np.asarray(flags.load()))
    if left_out and single and spec.variable is None and not by_name and not is_known(names[index]):
        table.warnings.append(
            f"{spec.name}: {names[index]!r} was read, because it is the only plain array. Not read: {left_out}. "
            f"If it is the right one, say so with variable = {names[index]!r}."
        )
    return table


def with_stated_fills(variables: dict[str, Variable]) -> dict[str, Variable]:
    """Where a format has no attributes, a single number called `fill_value` or the like holds for its group."""
    marked = dict(variables)
    for path, mark in variables.items():
        group, slash, leaf = path.rpartition("/")
        if FILL_NAME.fullmatch(leaf) and leaf.casefold() != "missing" and math.prod(mark.shape) == 1:
            fills = attributes.shared_fills({leaf: mark.load()})
            for name, variable in marked.items():
                if name.startswith(group + slash):
                    marked[name] = replace(variable, attributes={**fills, **variable.attributes})
    return marked


def _holds_shots(spec: FileSpec, name: str, contents: Contents) -> bool:
    """Whether an array of booleans is asked for, or is named as the answers of single shots are."""
    leaf = name.rpartition("/")[2]
    if {name, leaf} & set(spec.columns.values()):
        return True
    word = parse_name(leaf)[0]
    is_answer = word in SHOT_WORDS or any(word in SYNONYMS[role] for role in ("even", "odd", "parity", "yes", "no"))
    size = math.prod(contents.booleans[name].shape)
    return is_answer and size > 1 and any(math.prod(each.shape) == size for each in contents.variables.values())


def _check_readable(spec: FileSpec, contents: Contents, left_out: str) -> None:
    for asked in (spec.variable, *spec.columns.values()):
        if not isinstance(asked, str):
            continue
        outermost = asked.strip("/").partition(".")[0]
        if what := contents.left_out.get(outermost):
            raise InputError(f"{asked!r} in {spec.name} cannot be read. It is {what}.")
    if not contents.variables:
        remedy = f"Not read: {left_out}." if left_out else "Save the data as plain arrays of numbers."
        raise InputError(f"{spec.name} holds no numeric arrays. {remedy}")


def _main_arrays(variables: dict[str, Variable], sizes: list[int]) -> list[int]:
    """All but the notes: single numbers with no column's name, and what is small inside cells and struct arrays."""
    largest = max((size for size, each in zip(sizes, variables.values(), strict=True) if not each.nested), default=0)
    main = []
    for index, (name, variable) in enumerate(variables.items()):
        if variable.nested:
            is_note = sizes[index] <= max(1, _NOTE_SHARE * largest)
        else:
            is_note = sizes[index] <= 1 and not is_known(name.rpartition("/")[2])
        if not is_note:
            main.append(index)
    return main


def _values(spec: FileSpec, name: str, variable: Variable) -> np.ndarray:
    require_memory(_BYTES_PER_VALUE * math.prod(variable.shape), f"Reading {spec.name}", REMEDY)
    with naming_cause(spec.name), np.errstate(invalid="ignore", over="ignore"):
        array = attributes.unpacked(np.asarray(variable.load()), variable.attributes, f"{name!r} in {spec.name}")
    array = np.atleast_1d(array.squeeze())
    if array.ndim > 2 or not array.size:
        raise InputError(f"{spec.name} holds an array of shape {array.shape}. Save a filled vector or matrix.")
    return array


def _several(spec: FileSpec, form: str, variables: dict[str, Variable], fetch: Callable[[int], np.ndarray]) -> Table:
    table = Table(spec.name, form, len(variables), fetch, list(variables), variables=True)
    for index, (name, variable) in enumerate(variables.items()):
        describe(table, [index], name, variable)
        if variable.nested:
            table.nested.add(index)
    return table


def _labels_beside(contents: Contents, name: str, variable: Variable) -> list[str]:
    """The texts beside a matrix that label one of its dimensions, or that are called `columns` or the like."""
    group, slash, _ = name.rpartition("/")
    of_dimensions = [each for names in variable.dimensions for each in names]
    coordinates = " ".join(attributes.texts(variable.attributes.get("coordinates"))).split()
    for leaf in (*of_dimensions, *coordinates, *attributes.COLUMN_NAMES):
        labels = attributes.column_names({"columns": contents.labels.get(group + slash + leaf, [])})
        if len(labels) > 1 and len(labels) in variable.shape:
            return labels
    return []


def _one_array(spec: FileSpec, contents: Contents, name: str, variable: Variable, array: np.ndarray) -> Table:
    form = contents.form
    if name:
        form += f", variable {name!r}"
    form += f", shape {' × '.join(map(str, array.shape))}"
    beside = _labels_beside(contents, name, variable)
    names = attributes.column_names(variable.attributes) or (beside if beside and are_plainly_names(beside) else [])
    if array.ndim == 1 and name and (spec.variable is None or spec.columns):
        table = Table(spec.name, form, 1, lambda _: array, [name], variables=True)
    elif array.ndim == 2 and len(names) in array.shape:
        table = Table.of(spec.name, form, array if array.shape[1] == len(names) else array.T, names)
    else:
        table = Table.of(spec.name, form, array.reshape(len(array), -1))
        units = attributes.units(variable.attributes)
        has_unit_for_each_row = len(units) == len(array) > 1 and len(units) != table.width
        if has_unit_for_each_row:
            table = Table.of(spec.name, form, array if spec.transpose else array.T)
        elif len(beside) == table.width:
            table.hints = beside
        elif len(beside) == len(array):
            contents.remarks.append(", ".join(beside))
        table.array_name = name
    describe(table, list(range(table.width)), name, variable)
    in_name = parse_name(name.rpartition("/")[2])[1]
    if array.ndim == 1 and not table.variables and is_known_unit(in_name):
        table.units.setdefault(0, in_name)
    return table


def dimensions_of(name: str, variable: Variable) -> tuple[Dimension, ...]:
    """Those of an array's dimensions that are longer than 1. A vector also lends its own name to its dimension."""
    named = variable.dimensions if len(variable.dimensions) == len(variable.shape) else [()] * len(variable.shape)
    long = tuple(names for names, length in zip(named, variable.shape, strict=True) if length > 1)
    return ((*long[0], name.rpartition("/")[2]),) if len(long) == 1 else long


def describe(table: Table, columns: list[int], name: str, variable: Variable) -> None:
    """Enter what a variable's attributes say of these columns."""
    units = attributes.units(variable.attributes)
    if len(units) == len(columns):
        table.units.update(zip(columns, units, strict=True))
    elif len(units) == 1:
        table.units.update(dict.fromkeys(columns, units[0]))
    table.dimensions.update(dict.fromkeys(columns, dimensions_of(name, variable)))
    if table.variables:
        table.descriptions.update(dict.fromkeys(columns, attributes.descriptions(variable.attributes)))
    if packing := variable.applied or attributes.packing(variable.attributes, variable.whole):
        table.packings.update(dict.fromkeys(columns, packing))
    if attributes.declares_missing(variable.attributes):
        table.filled.update(columns)
    if notice := variable.notice or attributes.unclear_scaling(variable.attributes):
        warning = (
            f"{table.file}: {name!r} was read as it is stored, though it has {notice}. That could mean more than one "
            "thing. If it is to be applied, give the array itself the attributes scale_factor and add_offset."
        )
        table.notices.update(dict.fromkeys(columns, warning))
