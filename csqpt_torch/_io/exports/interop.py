"""Processes to and from QuTiP and Qiskit. Both order the Choi matrix as this project does."""

import importlib
from types import ModuleType
from typing import Any

from csqpt_torch._physics.foreign import EXPORTED, Labelled, agreed_modes, is_qiskit, labelled
from csqpt_torch._physics.physical import TOLERANCE, success_range
from csqpt_torch._physics.process import Process, checked_process, choi_of_kraus
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import Notice, warn_caller

_TWO_QUBITS = 4  # levels


def to_qutip(process: Process) -> Any:
    """A QuTiP superoperator: `to_qutip(process)(rho)` is the output state.

    A state, which is a process with n_max_in = 0, becomes an operator-ket: `qutip.vector_to_operator` unstacks it.
    """
    qutip = _optional("qutip", "qutip")
    process = checked_process(process)
    inputs, outputs = _subsystems(process)
    # QuTiP stacks the columns of a density matrix.
    matrix = process.tensor().permute(3, 2, 1, 0).reshape(process.dim_out**2, process.dim_in**2).numpy()
    return qutip.Qobj(matrix, dims=[[outputs, outputs], [inputs, inputs]])


def from_qutip(operator: Any, *, modes: int | None = None) -> Process:
    """From a QuTiP superoperator in any representation, or from one Kraus operator such as a unitary.

    A ket or an operator-ket gives a state: a process with n_max_in = 0. `modes` defaults to what the dims say.
    """
    qutip = _optional("qutip", "qutip")
    if not isinstance(operator, qutip.Qobj):
        raise InputError(
            f"Expected a QuTiP superoperator or operator, got {type(operator).__name__}. "
            "Give a list of Kraus operators to Process.from_kraus."
        )
    part = labelled(operator, "The Qobj")
    modes = agreed_modes([part], modes, "The Qobj")
    if part.kind != "map" and part.array.size > 1:  # QuTiP makes a plain number of a superoperator on one level
        return Process(choi_of_kraus(part.array[None]), *part.dims, modes=modes)
    return Process(part.array, *_oriented(part).dims, modes=modes)


def to_qiskit(process: Process) -> Any:
    """A `qiskit.quantum_info.Choi`. Qiskit counts subsystems from the right, so its subsystem 0 is mode 2."""
    inputs, outputs = _subsystems(checked_process(process))
    info = _optional("qiskit.quantum_info", "qiskit")
    choi = info.Choi(process.choi.numpy().copy(), input_dims=tuple(inputs), output_dims=tuple(outputs))
    setattr(choi, EXPORTED, True)
    return choi


def from_qiskit(channel: Any, *, modes: int | None = None) -> Process:
    """From a Qiskit `Choi`, or any other channel or operator of `qiskit.quantum_info`.

    `modes` defaults to what the dims say. Qiskit makes qubits of 4, 8 or 16 levels unless it is told otherwise,
    so give `modes` for those.
    """
    _optional("qiskit.quantum_info", "qiskit")
    if not is_qiskit(channel) or not hasattr(channel, "input_dims"):
        raise InputError(
            f"Expected a Qiskit channel such as Choi or Kraus, got {type(channel).__name__}. "
            "Wrap a gate or a circuit in qiskit.quantum_info.Operator."
        )
    part = labelled(channel, "the channel")
    if part.array.ndim != 2:
        raise InputError(f"A {type(channel).__name__} holds several operators. Give one, or wrap them in Kraus.")
    if modes is None and not part.stated_modes("The channel") and max(part.dims) > _TWO_QUBITS:
        raise InputError(
            f"The channel maps subsystems {list(part.inputs)} to {list(part.outputs)}, as Qiskit labels any power "
            "of two. Say how many modes those levels belong to, with modes=1 or modes=2."
        )
    modes = agreed_modes([part], modes, "The channel", two_qubits=2)
    choi = part.array if part.kind == "map" else choi_of_kraus(part.array[None])
    return Process(choi, *part.dims, modes=modes)


def _subsystems(process: Process) -> tuple[list[int], list[int]]:
    return [process.n_max_in + 1] * process.modes, [process.n_max + 1] * process.modes


def _oriented(choi: Labelled) -> Labelled:
    """Tell input from output by the trace, where they differ in size and the labels may be each other's."""
    if not choi.reversible or choi.dims[0] == choi.dims[1]:
        return choi
    for reading in (choi, choi.reversed()):
        success = success_range(choi.array, reading.dims[0])
        if abs(success - 1).max() <= TOLERANCE:
            return reading
    warn_caller(
        Notice(
            "converted",
            f"The Choi matrix was read as a map from dimension {choi.dims[0]} to {choi.dims[1]}, as to_choi labels it. "
            "kraus_to_choi labels it the other way round. To be sure, use Process(choi, dim_in, dim_out).",
        )
    )
    return choi


def _optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {extra}. Install the extra: pip install 'csqpt-torch[{extra}]'") from error
