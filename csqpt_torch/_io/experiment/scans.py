"""`phase = "scan"`: from a probe's files to its sweep, and from the sweep back to files and to words."""

import itertools
from collections.abc import Callable, Collection, Iterable

import numpy as np

from csqpt_torch._detectors.quadratures.homodyne_records import HomodyneSamples
from csqpt_torch._detectors.record import Record
from csqpt_torch._io.records.building import Values
from csqpt_torch._io.roles.parsed_file import ParsedFile
from csqpt_torch._preprocess.sweeps.origin import summary
from csqpt_torch._preprocess.sweeps.record import HomodyneSweep
from csqpt_torch._support.errors import InputError


def as_sweep(samples: Record, parsed_files: list[ParsedFile], drift: Collection[str] = ()) -> HomodyneSweep:
    """Calibrated samples with no phases yet, from these parsed files. Each file is a recording of its own."""
    assert isinstance(samples, HomodyneSamples)
    if "phase" in drift:
        raise InputError('With phase = "scan" the phase is recovered with all its drift. Remove phase from `drift`.')
    references = [parsed.values["reference"] for parsed in parsed_files if "reference" in parsed.values]
    sweep = HomodyneSweep(
        samples.quadrature,
        np.concatenate(references) if references else None,
        restarts=np.cumsum([len(parsed.values["quadrature"]) for parsed in parsed_files[:-1]]),
        phase_sign=samples.stated.phase_sign,
    )
    sweep.stated = samples.stated
    sweep.sheppard = samples.sheppard
    return sweep


def recordings(sweep: HomodyneSweep, columns_of: Callable[[Record], Values]) -> list[Values]:
    """The columns of a file for each recording. `columns_of` gives those of samples with phases."""
    columns = columns_of(HomodyneSamples(0.0, sweep.recorded))
    del columns["phase"]
    if sweep.reference is not None:
        columns["reference"] = sweep.reference
    bounds = itertools.pairwise([0, *sweep.restarts, len(sweep.recorded)])
    return [{role: values[start:stop] for role, values in columns.items()} for start, stop in bounds]


def common_sign(records: Iterable[Record | None]) -> int:
    """The `phase_sign` that the sweeps among these need. It cannot be worked into their samples."""
    signs = {record.stated.phase_sign for record in records if isinstance(record, HomodyneSweep)}
    if len(signs) > 1:
        raise InputError("The sweeps differ in phase_sign, and an experiment file has one for all. Fit from Python.")
    return signs.pop() if signs else 1


def sweep_lines(sweep: HomodyneSweep) -> list[str]:
    """For `csqpt inspect`."""
    found = summary(0, sweep)
    if found.source is None:
        return ["no fringe, and none is needed: the phases were spread evenly"]
    source = "the reference" if sweep.reference is not None else "the quadrature's own mean"
    return [
        f"phase recovered from {source}, to {found.error:.2g} rad rms",
        f"{found.fringes:.1f} fringes, {found.flybacks} flyback(s), {found.turns} turn(s); "
        f"{found.left_out:,} samples left out, whose phase is unknown",
    ]
