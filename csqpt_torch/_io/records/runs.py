"""Warnings about runs of equal values in a file's column."""

import numpy as np

from csqpt_torch._detectors.recording.runs import FEWEST_SAMPLES, is_zero_padding, stuck_run
from csqpt_torch._io.roles.parsed_file import ParsedFile

_LONGEST_SHORT_LIST = 4  # of phases, in which closing zeros show nothing
KEPT = "They were kept. Remove those rows, or record the file again."


def run_warning(parsed: ParsedFile, role: str, values: np.ndarray, start: int, length: int) -> str:
    """The warning about a run that `stuck_run` has found."""
    cause = "stuck"
    if is_zero_padding(values, start, length):
        cause = "like padding, as of a record that was not filled"
    return (
        f"{parsed.place(start)}: from here, {length:,} values of the {role} in a row are {values[start]:g}. "
        f"They look {cause}. {KEPT}"
    )


def stuck_phases(parsed: ParsedFile, role: str, values: np.ndarray) -> list[str]:
    """Phases that are set repeat by nature. A sweep does not stop, and a rising list does not end in zeros."""
    run = stuck_run(values, only_continuous=True) if len(values) >= FEWEST_SAMPLES else None
    ends_in_zeros = len(values) > _LONGEST_SHORT_LIST and not values[-2:].any() and values.any()
    if run is None and ends_in_zeros:
        end = int(np.flatnonzero(values)[-1]) + 1
        if end > 2 and (np.diff(values[:end]) > 0).all():
            run = end, len(values) - end
    return [run_warning(parsed, role, values, *run)] if run else []
