"""Which of a file's arrays the key `variable` means, and under which of their names."""

import fnmatch
import math
import re
from dataclasses import replace

import numpy as np

from csqpt_torch._io.tables.arrays import attributes
from csqpt_torch._io.tables.arrays.contents import Variable
from csqpt_torch._io.tables.names import is_known
from csqpt_torch._io.tables.table import FileSpec
from csqpt_torch._support.errors import InputError

Variables = dict[str, Variable]
_MOST_LISTED = 20  # variables in a message


def as_path(name: str) -> str:
    """A name in MATLAB's spelling, as a path.

    >>> as_path("runs(2).x"), as_path("traces{:}")
    ('runs/2/x', 'traces/*')
    """
    return re.sub(r"[({](\d+|:)[)}]", r"/\1", name).replace("/:", "/*").replace(".", "/").strip("/")


def selected(spec: FileSpec, variables: Variables) -> Variables:
    """The arrays in question, each under one name."""
    if spec.variable is None:
        return _without_aliases(spec, variables)
    as_typed = re.sub(r"^\.?/+|/+$|(?<=/)/+", "", spec.variable)  # without ./ and spare slashes
    for path in (as_typed, as_path(spec.variable)):
        if chosen := _within(variables, path):
            return _without_aliases(spec, chosen)
        if "*" in path:
            matching = _without_aliases(spec, _matching(variables, path))
            if matching:
                return _joined(spec, matching, path)
    held = ", ".join(map(repr, list(variables)[:_MOST_LISTED])) if any(variables) else "one unnamed array"
    raise InputError(f"{spec.name} has no numeric variable {spec.variable!r}. It holds {held}.")


def _within(variables: Variables, path: str) -> Variables:
    """The array at this path, or those in the group there."""
    chosen = {name: each for name, each in variables.items() if not path or f"{name}/".startswith(f"{path}/")}
    are_nested = all(each.nested for each in chosen.values())
    if are_nested and any(is_known(name.removeprefix(f"{path}/")) for name in chosen):
        return {name: replace(each, nested=False) for name, each in chosen.items()}  # one entry, on its own
    return chosen


def _without_aliases(spec: FileSpec, variables: Variables) -> Variables:
    """Of the names that links give one array, keep the one that `columns` uses, or else one that tells its role."""
    asked = {choice.strip("/") for choice in spec.columns.values() if isinstance(choice, str)}
    asked |= {as_path(choice) for choice in asked}

    def worth(name: str) -> tuple[bool, bool, bool]:
        leaf = name.rpartition("/")[2]
        return name in asked, leaf in asked, is_known(leaf)

    best: dict[object, str] = {}
    for name, variable in variables.items():
        key = variable.identity or name
        best[key] = max(best.get(key, name), name, key=worth)
    kept = set(best.values())
    return {name: variable for name, variable in variables.items() if name in kept}


def _matching(variables: Variables, pattern: str) -> Variables:
    depth = pattern.count("/") + 1
    return {
        name: variable
        for name, variable in variables.items()
        if fnmatch.fnmatchcase("/".join(name.split("/")[:depth]), pattern)
    }


def _joined(spec: FileSpec, variables: Variables, pattern: str) -> Variables:
    """The groups that a pattern matches, end to end. A single number in a group holds for all its samples."""
    depth = pattern.count("/") + 1
    groups: dict[str, Variables] = {}
    for name, variable in variables.items():
        parts = name.split("/")
        group = groups.setdefault("/".join(parts[:depth]), {})
        group["/".join(parts[depth:])] = variable
    (first_name, first), *others = groups.items()
    for name, group in others:
        same_units = all(
            attributes.units(each.attributes) == attributes.units(first.get(key, each).attributes)
            for key, each in group.items()
        )
        if group.keys() != first.keys() or not same_units:
            raise InputError(
                f"In {spec.name}, {first_name!r} and {name!r} do not hold the same variables in the same units, so "
                f"{spec.variable!r} cannot join them. List them one by one in `files`."
            )
    return {f"{pattern}/{field}".rstrip("/"): _end_to_end(spec, list(groups.values()), field) for field in first}


def _end_to_end(spec: FileSpec, groups: list[Variables], field: str) -> Variable:
    """One field of all the groups. What their attributes say of it is kept, as for a single array."""
    members = [group[field] for group in groups]
    packings = {attributes.packing(member.attributes, member.whole) for member in members}
    lengths = [max(math.prod(variable.shape) for variable in group.values()) for group in groups]

    def load() -> np.ndarray:
        if len(packings) > 1 and spec.apply_scale is False:
            raise InputError(
                f"The groups {spec.variable!r} in {spec.name} are packed differently, so their stored numbers have no "
                "common unit. Remove `apply_scale`, or list the groups in `files`."
            )
        parts = []
        for group, length in zip(groups, lengths, strict=True):
            what = f"{field!r} in {spec.name}"
            part = attributes.unpacked(np.asarray(group[field].load()), group[field].attributes, what).squeeze()
            if part.size not in (1, length):
                raise InputError(
                    f"{what} is shorter than the other variables of its group. List the groups in `files`."
                )
            parts.append(part if part.ndim else np.full(length, part))
        if len({part.shape[1:] for part in parts}) > 1:
            raise InputError(f"The arrays {spec.variable!r} in {spec.name} differ in width. List them in `files`.")
        return np.concatenate(parts)

    first = members[0]
    described = {key: value for key, value in first.attributes.items() if not attributes.is_storage(key)}
    if any(attributes.declares_missing(member.attributes) for member in members):
        described["_FillValue"] = math.nan
    notices = (member.notice or attributes.unclear_scaling(member.attributes) for member in members)
    return Variable(
        (sum(lengths),),
        load,
        described,
        notice=next(filter(None, notices), ""),
        applied=next(iter(packings)) if len(packings) == 1 else None,
    )
