"""Processes to and from QuTiP and Qiskit. Both order the Choi matrix as this project does."""

import importlib
from types import ModuleType
from typing import Any

from csqpt_torch._errors import InputError
from csqpt_torch._physics.process import Process, checked_process


def to_qutip(process: Process) -> Any:
    """A QuTiP superoperator: `to_qutip(process)(rho)` is the output state."""
    qutip, process = _optional("qutip", "qutip"), checked_process(process)
    inputs, outputs = _subsystems(process)
    # QuTiP stacks the columns of a density matrix.
    matrix = process.tensor().permute(3, 2, 1, 0).reshape(process.dim_out**2, process.dim_in**2).numpy()
    return qutip.Qobj(matrix, dims=[[outputs, outputs], [inputs, inputs]], superrep="super")


def from_qutip(operator: Any) -> Process:
    """From a QuTiP superoperator in any representation, or from one Kraus operator such as a unitary."""
    qutip = _optional("qutip", "qutip")
    if not isinstance(operator, qutip.Qobj) or not (operator.issuper or operator.isoper):
        raise InputError(f"Expected a QuTiP superoperator or operator, got {type(operator).__name__}.")
    choi = qutip.to_choi(operator)
    inputs, outputs = choi.dims[0]
    return _process(choi.full(), inputs, outputs)


def to_qiskit(process: Process) -> Any:
    """A `qiskit.quantum_info.Choi`. Qiskit counts subsystems from the right, so its subsystem 0 is mode 2."""
    inputs, outputs = _subsystems(checked_process(process))
    choi = _optional("qiskit.quantum_info", "qiskit").Choi
    return choi(process.choi.numpy().copy(), input_dims=tuple(inputs), output_dims=tuple(outputs))


def from_qiskit(channel: Any) -> Process:
    """From a Qiskit `Choi`, or any channel or operator that Qiskit converts to one."""
    info = _optional("qiskit.quantum_info", "qiskit")
    if not hasattr(channel, "input_dims"):
        raise InputError(f"Expected a Qiskit channel such as Choi or Kraus, got {type(channel).__name__}.")
    choi = info.Choi(channel)
    return _process(choi.data, list(choi.input_dims()), list(choi.output_dims()))


def _subsystems(process: Process) -> tuple[list[int], list[int]]:
    return [process.n_max_in + 1] * process.modes, [process.n_max + 1] * process.modes


def _process(choi: Any, inputs: list[int], outputs: list[int]) -> Process:
    modes = max(len(inputs), len(outputs))
    if modes > 2 or any(len(set(sizes)) > 1 or (len(sizes) < modes and sizes != [1]) for sizes in (inputs, outputs)):
        raise InputError(
            f"The channel maps subsystems {inputs} to {outputs}. Give one mode, or two with the same cut-off."
        )
    return Process(choi, inputs[0] ** modes, outputs[0] ** modes, modes=modes)


def _optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {extra}. Install the extra: pip install 'csqpt-torch[{extra}]'") from error
