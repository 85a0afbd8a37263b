"""What a file of arrays holds, listed before any number is read."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from csqpt_torch._io.tables.table import Dimension, Packing

NUMERIC = "iufc"  # NumPy's kinds of number
MOST_LABELS = 64  # a longer list of texts names no columns
_MASKED = ("_data", "_mask")  # the fields in which NumPy's toflex() keeps a masked array
# For an axis and a step: the array in slices of that step, each with that axis first. None if the file is no help.
Blocks = Callable[[int, int], Iterator[np.ndarray] | None]


@dataclass
class Variable:
    """One array of numbers."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    identity: Hashable | None = None  # the same for all the names of one array
    nested: bool = False  # inside a cell or struct array
    notice: str = ""  # what the file says of it that cannot be applied
    whole: bool = False  # stored as integers
    blocks: Blocks | None = None
    applied: Packing | None = None  # by `load` itself, so that the attributes lack it
    dimensions: tuple[Dimension, ...] = ()  # one for each axis, if the file names them


@dataclass
class Contents:
    """Each by its path, as in "run1/phase"."""

    form: str
    variables: dict[str, Variable] = field(default_factory=dict)
    booleans: dict[str, Variable] = field(default_factory=dict)  # read only where they are the answers of shots
    left_out: dict[str, str] = field(default_factory=dict)  # what is not read and might hold data, with what it is
    remarks: list[str] = field(default_factory=list)
    linked: list[Path] = field(default_factory=list)
    labels: dict[str, list[str]] = field(default_factory=dict)  # short lists of texts, which may name columns

    def add(self, path: str, dtype: np.dtype, variable: Variable) -> None:
        """A numeric array itself, or each numeric field of a structured one."""
        if dtype.names == _MASKED and dtype["_data"].kind in NUMERIC:
            load = functools.partial(_unmasked, variable.load)
            self.variables[path] = replace(variable, load=load, blocks=None, attributes={"_FillValue": np.nan})
            return
        if dtype.kind in NUMERIC:
            self.variables[path] = replace(variable, whole=dtype.kind in "iu")
        elif dtype.kind == "b":
            self.booleans[path] = variable
        fields = dtype.names or ()
        for position, name in enumerate(fields):
            part = replace(
                variable,
                shape=(*variable.shape, *dtype[name].shape),
                load=functools.partial(_field, variable.load, name),
                blocks=variable.blocks and functools.partial(_field_blocks, variable.blocks, name),
                attributes=_field_attributes(variable.attributes, name, position, len(fields)),
                identity=variable.identity and (variable.identity, name),
            )
            self.add(f"{path}/{name}".lstrip("/"), dtype[name].base, part)

    def remark(self, path: str, text: str) -> None:
        """Keep a text variable or attribute, which may state a unit."""
        self.remarks.append(f"{' '.join(path.split('/')[-2:])}: {text}")


def _unmasked(load: Callable[[], Any]) -> np.ndarray:
    records = load()
    return np.where(records["_mask"], np.nan, records["_data"])


def _field(load: Callable[[], Any], name: str) -> Any:
    return load()[name]


def _field_blocks(blocks: Blocks, name: str, axis: int, step: int) -> Iterator[np.ndarray] | None:
    records = blocks(axis, step) if axis == 0 else None
    return None if records is None else (block[name] for block in records)


def _field_attributes(attributes: Mapping[str, Any], name: str, position: int, count: int) -> dict[str, Any]:
    """The attributes of one field. The table's units may be a list with one for each, or carry the field's name."""
    own = dict(attributes)
    for key, value in attributes.items():
        if key.startswith(f"{name}_"):
            own[key.removeprefix(f"{name}_")] = value
        elif np.shape(value) == (count,) and not key.startswith("valid"):
            own[key] = value[position]
    return own
