"""HDF5 files, which include netCDF-4 and MATLAB 7.3, and the older netCDF."""

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from csqpt_torch._io.tables.arrays.attributes import (
    DESCRIPTIONS,
    PACKING,
    column_names,
    dimension_names,
    shared_fills,
    texts,
    unclear_scaling,
    units,
)
from csqpt_torch._io.tables.arrays.contents import MOST_LABELS, Contents, Variable
from csqpt_torch._io.tables.arrays.matlab import leave_out_object
from csqpt_torch._io.tables.names import SYNONYMS, is_known, parse_name
from csqpt_torch._io.tables.table import Dimension, FileSpec
from csqpt_torch._io.tables.units import angle_unit, is_signal_unit
from csqpt_torch._support.errors import InputError

_COMPLEX = ("real", "imag")
_EMPTY_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_MOST_NAMES = 10**6  # links can give a few datasets names without end
_LONGEST_REMARK = 200  # characters
_MATLAB_MARK = b"MATLAB"
# By type: what netCDF leaves where nothing was written, if a variable has no _FillValue.
_NETCDF_FILLS = {"h": -32767, "i": -2147483647, "f": 15 * 2.0**119, "d": 15 * 2.0**119}


def read_hdf5(spec: FileSpec) -> Contents:
    """The arrays in an HDF5 file."""
    import h5py

    with spec.path.open("rb") as raw:
        matlab = raw.read(len(_MATLAB_MARK)) == _MATLAB_MARK
    walk = _Walk(spec, Contents("MATLAB 7.3 file" if matlab else "HDF5 file"), matlab)
    with h5py.File(spec.path, "r") as file:
        walk.group(file, "", ancestors=(), nested=False)
    return walk.contents


def read_netcdf3(spec: FileSpec) -> Contents:
    """The arrays in a classic netCDF file."""
    import scipy.io

    contents = Contents("netCDF file")
    with scipy.io.netcdf_file(spec.path, mmap=False) as file:  # which gives each attribute as one of Python's
        _remark(contents, vars(file))
        for stored_name, variable in file.variables.items():
            name = _as_utf8(stored_name)
            array = variable.data
            attributes = {**shared_fills(vars(file)), **vars(variable)}
            unwritten = _NETCDF_FILLS.get(variable.typecode())
            if unwritten and "_FillValue" not in vars(variable) and (array == unwritten).any():
                attributes["_FillValue"] = unwritten
            dimensions = tuple((_as_utf8(each),) for each in variable.dimensions)
            contents.add(name, array.dtype, Variable(array.shape, array.view, attributes, dimensions=dimensions))
            if array.dtype.kind == "S" and array.ndim == 2 and len(array) <= MOST_LABELS:  # a letter in each entry
                contents.labels[name] = texts([row.tobytes() for row in array])
    return contents


def _as_utf8(name: str) -> str:
    """netCDF's names are in UTF-8, and SciPy reads them as Latin-1."""
    return texts(name.encode("latin-1"))[0]


def _remark(contents: Contents, attributes: dict[str, Any]) -> None:
    for key, value in attributes.items():
        if isinstance(value, str | bytes) or (isinstance(value, np.ndarray) and value.size == 1):
            for text in texts(value):
                contents.remark(key, text[:_LONGEST_REMARK])
        elif isinstance(value, float | np.number):
            contents.remark(key, str(value))


class _Walk:
    """A visit to every name in a file: hard, soft and external links, and references."""

    def __init__(self, spec: FileSpec, contents: Contents, matlab: bool) -> None:
        self.spec = spec
        self.contents = contents
        self.matlab = matlab
        self.names = 0  # visited so far

    def group(self, group: Any, path: str, ancestors: tuple[Any, ...], nested: bool) -> None:
        import h5py

        attributes = _attributes(group)
        _remark(self.contents, attributes)
        self.contents.labels[f"{path}/columns".lstrip("/")] = column_names(attributes)
        before = len(self.contents.variables)
        for key in group:
            name = texts(key)[0]
            if name.startswith("#"):  # MATLAB's store for the entries of cells, which are reached from the cells
                continue
            inner = f"{path}/{name}".lstrip("/")
            try:
                item = group[key]
            except (KeyError, RuntimeError):
                link = group.get(key, getlink=True)
                if isinstance(link, h5py.HardLink):
                    raise
                self.contents.left_out[inner] = f"a link to {getattr(link, 'filename', link.path)}, which is not there"
                continue
            if self.matlab and path and _is_field_of_array(item):
                for number, entry in enumerate(_entries(item), 1):
                    self.item(entry, f"{path}/{number}/{name}", (*ancestors, group.id), nested=True)
            else:
                self.item(item, inner, (*ancestors, group.id), nested)
        if attributes:
            members = dict(itertools.islice(self.contents.variables.items(), before, None))
            _inherit(attributes, members, path)
            _name_nexus_axes(attributes, members)
        if "pandas_type" in attributes and "axis1" in group:
            self._name_pandas_columns(group, path)

    def _name_pandas_columns(self, group: Any, path: str) -> None:
        """pandas keeps a frame's columns side by side in blocks, with their names and the index in other datasets."""
        variables = self.contents.variables
        prefix = f"{path}/".lstrip("/")
        index = variables.pop(f"{prefix}axis1", None)
        index_name = texts(group["axis1"].attrs.get("name"))
        if index and index_name and is_known(index_name[0]):
            variables[prefix + index_name[0]] = index
        for key in group:
            block = variables.get(prefix + key) if key.endswith("_values") else None
            if block is None:
                continue
            names = texts(group[key.replace("_values", "_items")][()])
            for column, name in enumerate(names):
                variables[prefix + name] = Variable(block.shape[:1], functools.partial(_column, block.load, column))

    def item(self, item: Any, path: str, ancestors: tuple[Any, ...], nested: bool) -> None:
        import h5py

        self.names += 1
        if self.names > _MOST_NAMES:
            raise InputError(f"{self.spec.name} has over {_MOST_NAMES:,} names in it. Save the data on their own.")
        if item.id in ancestors or isinstance(item, h5py.Datatype):
            return
        attributes = _attributes(item)
        matlab_class = "".join(texts(attributes.get("MATLAB_class")))
        if "MATLAB_empty" in attributes or "".join(texts(attributes.get("NAME"))).startswith(_EMPTY_DIMENSION):
            return
        if matlab_class == "char":
            self.contents.remark(path, "".join(map(chr, item[()].ravel()[:_LONGEST_REMARK])))
        elif "MATLAB_sparse" in attributes:
            self.contents.left_out[path] = "a sparse matrix: save full(x) in its place"
        elif "MATLAB_object_decode" in attributes:
            leave_out_object(self.contents, path, matlab_class)
        elif isinstance(item, h5py.Group):
            self.group(item, path, ancestors, nested)
        elif item.shape is None:
            return
        elif h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            entries = _entries(item)
            for number, entry in enumerate(entries, 1):
                inner = path if len(entries) == 1 else f"{path}/{number}"
                self.item(entry, inner, (*ancestors, item.id), nested=nested or len(entries) > 1)
        elif h5py.check_string_dtype(item.dtype):
            if item.size <= MOST_LABELS:
                self.contents.labels[path] = texts(item[()])
            if item.size == 1:
                self.contents.remark(path, " ".join(texts(item[()]))[:_LONGEST_REMARK])
        elif h5py.check_vlen_dtype(item.dtype):
            self.contents.left_out[path] = "rows of unequal length: save each as a dataset"
        else:
            self.dataset(item, path, attributes, nested)

    def dataset(self, item: Any, path: str, attributes: dict[str, Any], nested: bool) -> None:
        home = Path(item.file.filename)
        sources = [source.file_name for source in item.virtual_sources()] if item.is_virtual else []
        others = [home.parent / source for source in sources if source != "."]
        if item.external:
            self.contents.left_out[path] = "stored as raw bytes in other files: save the data in this one"
            return
        if absent := [other.name for other in others if not other.is_file()]:
            self.contents.left_out[path] = f"stored in {absent[0]}, which is not there"
            return
        self.contents.linked += [file for file in (home, *others) if file != self.spec.path]
        attributes = {**_unwritten(item), **attributes}
        _remark(self.contents, {key: value for key, value in attributes.items() if key.casefold() not in DESCRIPTIONS})
        dtype = np.dtype(complex) if item.dtype.names == _COMPLEX else item.dtype
        load = functools.partial(_load, home, item.name, self.matlab)
        shape = item.shape[::-1] if self.matlab else item.shape
        variable = Variable((*shape, *dtype.shape), load, attributes, (home, hash(item.id)), nested)
        if not self.matlab:
            variable.dimensions = _dimensions(item, attributes)
        if item.dtype.names != _COMPLEX and not dtype.shape:
            variable.blocks = functools.partial(_blocks, home, item.name, self.matlab)
        self.contents.add(path, dtype.base, variable)


def _attributes(item: Any) -> dict[str, Any]:
    attributes = {}
    for key in item.attrs:
        if key not in ("DIMENSION_LIST", "REFERENCE_LIST", "MATLAB_fields"):
            try:
                attributes[texts(key)[0]] = item.attrs[key]
            except (OSError, TypeError):  # a type that NumPy lacks, so neither a number nor a text
                continue
    return attributes


def _unwritten(dataset: Any) -> dict[str, Any]:
    """As attributes: what the parts that were never written read as, unless that is 0."""
    dtype = dataset.dtype
    if dtype.kind in "iufc":
        return {"fillvalue": dataset.fillvalue} if dataset.fillvalue != 0 else {}
    if dtype.names and all(dtype[name].kind in "iuf" for name in dtype.names):
        return {f"{name}_fillvalue": dataset.fillvalue[name] for name in dtype.names if dataset.fillvalue[name] != 0}
    return {}


def _dimensions(dataset: Any, attributes: dict[str, Any]) -> tuple[Dimension, ...]:
    """The names of each axis: those of its dimension scales and its label, or an entry of `dims` or the like."""
    dimensions = []
    for axis in dataset.dims:
        try:
            scales = [scale.name or "" for scale in axis.values()]
        except (OSError, RuntimeError, KeyError, ValueError):  # a copied dataset keeps references that lead nowhere
            scales = []
        names = [*(scale.rpartition("/")[2] for scale in scales), axis.label]
        dimensions.append(tuple(filter(None, names)))
    return tuple(dimensions) if any(dimensions) else dimension_names(attributes)


def _is_field_of_array(item: Any) -> bool:
    """Whether this is one field of all the entries of a MATLAB struct array. A cell would state its class."""
    return getattr(item, "dtype", None) == np.dtype(object) and "MATLAB_class" not in item.attrs


def _entries(references: Any) -> list[Any]:
    return [references.file[reference] for reference in np.ravel(references[()]) if reference]


def _column(load: Callable[[], np.ndarray], column: int) -> np.ndarray:
    return load()[:, column]


def _load(file: Path, name: str, matlab: bool) -> np.ndarray:
    import h5py

    with h5py.File(file, "r") as opened:
        array = np.asarray(opened[name][()])
    if array.dtype.names == _COMPLEX:
        array = array["real"] + 1j * array["imag"]
    return array.T if matlab else array  # MATLAB stores the axes in reverse


def _blocks(file: Path, name: str, matlab: bool, axis: int, step: int) -> Iterator[np.ndarray]:
    import h5py

    with h5py.File(file, "r") as opened:
        dataset = opened[name]
        stored_axis = dataset.ndim - 1 - axis if matlab else axis
        for start in range(0, dataset.shape[stored_axis], step):
            yield dataset[start : start + step] if stored_axis == 0 else dataset[:, start : start + step].T


def _inherit(attributes: dict[str, Any], variables: dict[str, Variable], path: str) -> None:
    """Hand a group's units and packing down to the arrays in it, where it is clear which they are meant for."""
    arrays = {variable.identity for variable in variables.values() if np.prod(variable.shape) > 1}
    unit = "".join(units(attributes)[:1])
    packing = {key: attributes[key] for key in PACKING if key in attributes}
    unclear = unclear_scaling(attributes) if len(arrays) == 1 and variables else ""
    for name, variable in variables.items():
        leaf = name.rpartition("/")[2]
        given = {key.removeprefix(f"{leaf}_"): value for key, value in attributes.items() if key.startswith(f"{leaf}_")}
        is_phase = any(parse_name(leaf)[0] in SYNONYMS[role] for role in ("phase", "phase1", "phase2"))
        fits = angle_unit(unit) if is_phase else is_signal_unit(unit)
        if fits and not units({**given, **variable.attributes}):
            given["units"] = unit
        if len(arrays) == 1:
            given.update(packing)
        elif packing and not any(key in variable.attributes for key in PACKING):
            variable.notice = f"{next(iter(packing))} on the group {path or '/'!r}, which holds several arrays"
        if unclear:
            variable.notice = f"{unclear} on the group {path or '/'!r}"
        variable.attributes = {**shared_fills(attributes), **given, **variable.attributes}


def _name_nexus_axes(attributes: dict[str, Any], variables: dict[str, Variable]) -> None:
    """NeXus names the axes of a group's `signal` on the group: in `axes`, and by number in `<name>_indices`."""
    axes = dimension_names(attributes)
    places = {key.removesuffix("_indices"): value for key, value in attributes.items() if key.endswith("_indices")}
    for name, variable in variables.items():
        if name.rpartition("/")[2] not in texts(attributes.get("signal")) or any(variable.dimensions):
            continue
        numbered = [
            tuple(key for key, place in places.items() if np.ravel(place).tolist() == [axis])
            for axis in range(len(variable.shape))
        ]
        listed = axes if len(axes) == len(numbered) else [()] * len(numbered)
        variable.dimensions = tuple(own or other for own, other in zip(numbered, listed, strict=True))
