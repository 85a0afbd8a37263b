"""The key `temporal_mode`: the weights are settled before any file is turned into quadratures."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._io.experiment.keys import NOISE_TRACE_KEYS
from csqpt_torch._io.experiment.loaded import Reading
from csqpt_torch._io.experiment.requests import FileRequests, Keys, file_items, listed_files
from csqpt_torch._io.experiment.traces.files import TraceFiles
from csqpt_torch._io.roles.layouts.side_files import read_phases
from csqpt_torch._io.tables.failures import within
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.traces.mode_file import read_mode
from csqpt_torch._preprocess.traces.mode import (
    AUTO,
    Weighting,
    found_weighting,
    given_weighting,
    warnings_of_references,
)
from csqpt_torch._support.errors import InputError

KEY = "temporal_mode"


class Traces:
    """`keys` are those of [detector], `reading` those of [reading], and `entries` those of each [[probe]].

    Attributes:
        readings: How the file of the mode was understood, if there is one.
    """

    def __init__(self, folder: Folder, keys: Keys, reading: Keys, entries: Sequence[Keys], modes: int | None) -> None:
        if modes == 2:
            raise InputError(f"{KEY} is for the traces of one detector. For two modes, give their quadratures.")
        self._folder = folder
        self._files = TraceFiles(folder)
        self._requests = FileRequests(folder, reading, "homodyne", lambda spec: read_phases(folder.read(spec), spec))
        self.readings: list[Reading] = []
        vacuum = None
        if "vacuum_file" in keys:
            vacuum = self._files.source(self._requests.side_file(keys, "vacuum_file", NOISE_TRACE_KEYS))
        light = [self._files.source(spec) for spec in self._specs(entries, "data")]
        self.weighting: Weighting
        if keys[KEY] != AUTO:
            spec = self._requests.side_file(keys, KEY)
            self.weighting = given_weighting(self._weights(spec), vacuum, light, spec.name)
        elif vacuum is None:
            raise InputError(f'{KEY} = "auto" compares the traces with those of the vacuum. Give a vacuum_file.')
        else:
            self.weighting = found_weighting(vacuum, light)
        folder.warnings += self.weighting.warnings
        references = {repr(replace(spec, phase=None)): spec for spec in self._specs(entries, "reference_file")}
        if references and vacuum is not None:
            sources = [self._files.source(spec) for spec in references.values()]
            folder.warnings += warnings_of_references(self.weighting.mode, vacuum, sources)

    def read(self, spec: FileSpec) -> tuple[Table, FileSpec]:
        """A table with one quadrature for each trace of a file, and the request by which to read that table."""
        return self._files.weighted(spec, self.weighting)

    def _specs(self, entries: Sequence[Keys], use: str) -> Iterator[FileSpec]:
        for number, entry in enumerate(entries, 1):
            with within(f"Probe {number}"):
                items = listed_files(entry) if use == "data" else file_items(entry.get(use, []), use)
                specs = self._requests.data_files(entry, items, 1) if items else []
            yield from specs

    def _weights(self, spec: FileSpec) -> np.ndarray:
        parsed = read_mode(self._folder.read(spec), spec)
        self.readings.append(Reading.of(parsed, KEY, None))
        weights = parsed.values["weight"]
        self._files.expect(len(weights), f"the temporal mode in {spec.name} has {len(weights):,} weights")
        return weights
