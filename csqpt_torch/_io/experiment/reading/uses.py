"""Files that are read twice, or for two purposes."""

from collections.abc import Iterable

import numpy as np

from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._io.experiment.loaded import Reading
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._io.tables.table import FileSpec

_SUM_ROUNDING = 1e-12  # by which a sum depends on the order of its terms


class FileUses:
    """A `use` is "data" or "reference_file". Warnings about repeats go to the folder."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._first: dict[str, tuple[str, str]] = {}  # a file and its use, for each distinct selection of samples
        self._references: set[tuple[str, int | None]] = set()  # each selection, with the probe that it served
        self._matched: list[tuple[FileSpec, int | None, str]] = []  # by a pattern, with the probe and the use
        self._vacuum: tuple[str, np.ndarray] | None = None  # its file, and its fingerprint
        self._data_files: set[str] = set()  # their hashes

    def take_vacuum(self, parsed: ParsedFile) -> None:
        """Keep what tells the vacuum's samples, as its file has them, from any others."""
        self._vacuum = (parsed.table.file, _fingerprint(parsed))

    def warnings_of_light(self, parsed: ParsedFile) -> None:
        """Warn if a probe that is not the vacuum has the vacuum's samples."""
        if self._vacuum is None:
            return
        file, fingerprint = self._vacuum
        if np.allclose(_fingerprint(parsed), fingerprint, rtol=_SUM_ROUNDING, atol=0):
            parsed.warnings.append(
                f"{parsed.table.file} holds the same samples as the vacuum_file {file}, but its probe is not the "
                f'vacuum. If that file holds both, say which is the vacuum: vacuum_file = {{ file = "{file}", '
                f"columns = {{ {_signal_role(parsed)} = <column> }} }}."
            )

    def is_data(self, spec: FileSpec) -> bool:
        """Whether a file has been read as data."""
        return self._folder.hashes[spec.name] in self._data_files

    def take_samples(self, parsed: ParsedFile, spec: FileSpec, probe: int | None, use: str) -> None:
        """Warn of samples that were read before. Probes may share a reference."""
        selection = repr((self._folder.hashes[spec.name], spec.variable, spec.sheet, spec.columns))
        counts_twice = use == "data" or (selection, probe) in self._references
        if use == "data":
            self._data_files.add(self._folder.hashes[spec.name])
        else:
            self._references.add((selection, probe))
        if selection not in self._first:
            self._first[selection] = (spec.name, use)
            return
        name, earlier_use = self._first[selection]
        if use != earlier_use:
            self._folder.warnings.append(
                f"{spec.name} holds the same samples as {name}, but one is data and the other a reference_file, "
                "taken with the box bypassed. Check the names of the files."
            )
        elif counts_twice and (parsed.sampled or "value" in parsed.values):
            self._folder.warnings.append(
                f"{spec.name} holds the same samples as {name}, which was read before, so they count twice. "
                "Check the names of the files."
            )

    def take_patterns(self, specs: list[FileSpec], listed: list[str], probe: int | None, use: str) -> None:
        """Note the files that a pattern has matched."""
        self._matched += [(spec, probe, use) for spec in specs if spec.name not in listed and spec.variable is None]

    def strays(self, readings: Iterable[Reading]) -> list[str]:
        """When all files are read: a warning for each that a pattern took in, though it has another use."""
        of_light = ("data", "reference_file")
        uses = {self._folder.locate(each.file): each.use for each in readings if each.use not in of_light}
        return [
            f"A pattern of probe {probe} matches {spec.name}, which is the {uses[spec.path]}, so it was also read as "
            f"{use}. Narrow the pattern, or list the files."
            for spec, probe, use in self._matched
            if spec.path in uses
        ]


def _signal_role(parsed: ParsedFile) -> str:
    return next(role for role in (*parsed.sampled, "count", "value") if role in parsed.values)


def _fingerprint(parsed: ParsedFile) -> np.ndarray:
    """Figures of a parsed file's signal that do not depend on the order of its samples."""
    values = parsed.values[_signal_role(parsed)].ravel()
    with np.errstate(over="ignore", invalid="ignore"):
        squares = values @ values
        if np.isnan(squares):  # a grid may have missing points
            values = np.nan_to_num(values)
            squares = values @ values
    return np.array([values.size, values.min(), values.max(), squares])
