"""The keywords code, gate, input_state and target_state, checked and turned into text that stands on its own."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csqpt_torch._experiment.experiment import Experiment, input_states
from csqpt_torch._io.experiment.folder import Folder
from csqpt_torch._io.tables.table import FileSpec
from csqpt_torch._physics.encoding.codes import read_words, words_within
from csqpt_torch._physics.encoding.gates import read_gate
from csqpt_torch._physics.encoding.kets import density, within_cutoff
from csqpt_torch._physics.encoding.text import as_numbers, is_name_or_numbers
from csqpt_torch._physics.fock import square_root_factor
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.storage import user_path

_PURE = 1e-12  # a state is written as a ket if its other eigenvalues are below this share of the largest


class Requests(NamedTuple):
    """Each is a name, or the numbers themselves as `as_numbers` writes them."""

    code: str | None
    gate: str | None
    input_state: str | None
    target_state: str | None


def checked_requests(
    experiment: Experiment, n_max_in: int, n_max: int, code: Any, gate: Any, state: Any, target: Any
) -> Requests:
    """Refuse before the fit whatever could not be worked out after it."""
    modes = experiment.modes
    if gate is not None and code is None:
        raise InputError("A gate acts on a code. Give the code too, such as fock for no photon and one photon.")
    if target is not None and state is None and not is_state_tomography(experiment, n_max_in):
        raise InputError(
            "target_state needs a state to compare with. Give the input_state whose output it describes, "
            "or for state tomography, one probe and n_max_in = 0."
        )
    if code is not None:
        label, code = _opened(code, "your code")
        words = words_within(code, min(n_max_in, n_max), modes)
        code = _text(code, label, read_words(code, modes))
        label, gate = _opened("identity" if gate is None else gate, "your gate")
        gate = _text(gate, label, read_gate(gate, len(words)))
    if state is not None:
        state = _state_text(state, "input_state", modes)
        within_cutoff(density(state, "input_state", modes), "input_state", n_max_in, modes)
    if target is not None:
        target = _state_text(target, "target_state", modes)
    return Requests(code, gate, state, target)


def is_state_tomography(experiment: Experiment, n_max_in: int) -> bool:
    """Whether there is no input: its cut-off is 0, or the only probe is the vacuum."""
    return n_max_in == 0 or (len(experiment.probes) == 1 and input_states(experiment, 1)[1][0] == 0)


def _state_text(state: Any, name: str, modes: int) -> str:
    label, state = _opened(state, "your state")
    if isinstance(state, np.ndarray) and state.ndim == 2 and len(state) == 1:
        state = state[0]  # a ket, as a row
    rho = density(state, name, modes)
    factor = square_root_factor(rho, relative_floor=_PURE)
    return _text(state, label, factor[:, 0] if factor.shape[1] == 1 else rho)


def _text(value: Any, label: str, numbers: np.ndarray) -> str:
    return value if isinstance(value, str) else as_numbers(label, numbers)


def _opened(value: Any, label: str) -> tuple[str, Any]:
    """A file's name and its table of numbers. Anything else passes unchanged, under the `label`."""
    is_file = isinstance(value, os.PathLike) or (isinstance(value, str) and not is_name_or_numbers(value))
    if not is_file:
        return label, value
    name = os.fspath(value)
    table = Folder(Path()).read(FileSpec(name, user_path(value)))
    if table.variables and table.width > 1:
        raise InputError(f"{name} holds several variables. Save the one that you mean in a file of its own.")
    return name, table.matrix(range(table.width), real=False)
