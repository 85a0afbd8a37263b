"""What the objects of QuTiP and Qiskit say about their numbers: their type, and their subsystems.

Neither library is imported unless one of its objects arrives.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from csqpt_torch._support.errors import InputError
from csqpt_torch._support.notices import Notice, warn_caller
from csqpt_torch._support.validate import finite_array, is_qobj, whole_number

Sizes = tuple[int, ...]  # of the subsystems, in the order of the Kronecker product
EXPORTED = "exported_by_csqpt_torch"  # an attribute of Qiskit objects whose dims were stated, and not left to Qiskit


@dataclass(frozen=True)
class Labelled:
    """Numbers, with what their library says of them. A plain array has no subsystems on either side.

    Attributes:
        array: Of a map, its Choi matrix. A state that QuTiP has stacked into a vector is a map from one dimension.
        guessed: Whether subsystems of two levels may be Qiskit's default, which it gives to every power of two.
        reversible: Whether the labels may be each other's. QuTiP's `to_choi` labels a Choi matrix (input, output),
            and its `kraus_to_choi` labels the same matrix (output, input).
    """

    array: np.ndarray
    kind: Literal["array", "bra", "map"] = "array"
    outputs: Sizes = ()
    inputs: Sizes = ()
    guessed: bool = False
    reversible: bool = False

    @property
    def dims(self) -> tuple[int, int]:
        """The dimensions of the input and of the output."""
        return math.prod(self.inputs), math.prod(self.outputs)

    def reversed(self) -> "Labelled":
        """The same numbers, with the labels of the two sides exchanged."""
        return replace(self, inputs=self.outputs, outputs=self.inputs)

    def stated_modes(self, name: str) -> set[int]:
        """The number of modes on each side that states one."""
        stated = [sizes for sizes in (self.inputs, self.outputs) if math.prod(sizes) > 1 and not self._is_guess(sizes)]
        for sizes in stated:
            if len(sizes) > 2 or len(set(sizes)) > 1:
                raise InputError(
                    f"{name} has subsystems of sizes {list(sizes)}. Give one mode, or two with the same cut-off."
                )
        return {len(sizes) for sizes in stated}

    @property
    def may_be_two_qubits(self) -> bool:
        """Whether it has Qiskit's two qubits, which is also what Qiskit makes of one mode with four levels."""
        return self.guessed and {sizes for sizes in (self.inputs, self.outputs) if math.prod(sizes) > 1} == {(2, 2)}

    def _is_guess(self, sizes: Sizes) -> bool:
        return self.guessed and len(sizes) > 1 and set(sizes) == {2}


def is_qiskit(value: Any) -> bool:
    """Whether it is a state, an operator or a channel of `qiskit.quantum_info`."""
    modules = (base.__module__ or "" for base in type(value).__mro__)  # the class of a standard gate has none
    return not isinstance(value, type) and any(module.startswith("qiskit.quantum_info") for module in modules)


def labelled(value: Any, name: str) -> Labelled:
    """Read a list, an array, a tensor, or an object of QuTiP or Qiskit."""
    if is_qobj(value):
        return _from_qutip(value, name)
    if is_qiskit(value):
        return _from_qiskit(value, name)
    return Labelled(finite_array(value, name, complex))


def agreed_modes(parts: list[Labelled], modes: int | None, name: str, *, two_qubits: int = 1) -> int:
    """The number of modes: the user's, or else the one that the objects state, or else 1.

    Qiskit's two qubits are taken for `two_qubits` modes, with a warning.
    """
    stated = {count for part in parts for count in part.stated_modes(name)}
    if modes is not None:
        modes = whole_number(modes, "modes", 1, 2)
        if modes == 1 and 2 in stated:  # a single subsystem is also what an object has whose dims were never set
            raise InputError(f"{name} has the dims of two modes, where one mode is needed. Give an object of one mode.")
        return modes
    if len(stated) > 1:
        raise InputError(f"{name} has dims of one mode and of two. Give one mode throughout, or two with one cut-off.")
    if stated:
        return stated.pop()
    if any(part.may_be_two_qubits for part in parts):
        warn_caller(
            Notice(
                "converted",
                "Qiskit calls any four levels two qubits, so this may be one mode up to three photons, or two modes "
                f"up to one. It was read as {two_qubits} mode(s). Say which, with modes=1 or modes=2.",
            )
        )
        return two_qubits
    return 1


def operator_array(operators: Any, name: str, modes: int | None) -> tuple[np.ndarray, int]:
    """One array from nested lists of operators, and the number of their modes."""
    parts: list[Labelled] = []

    def numbers(item: Any) -> np.ndarray:
        holds_objects = isinstance(item, np.ndarray) and item.dtype == object and item.ndim > 0
        if holds_objects or isinstance(item, list | tuple):
            return finite_array([numbers(each) for each in item], name, complex)
        part = labelled(item, name)
        if part.kind == "map":
            raise InputError(
                f"{name} must hold operators, but holds a superoperator, a channel or a stacked operator. "
                "Read a whole process with from_qutip or from_qiskit."
            )
        parts.append(part)
        return part.array

    array = numbers(operators)
    return array, agreed_modes(parts, modes, name)


def choi_array(value: Any, name: str, dim_in: int, dim_out: int, modes: int | None) -> tuple[np.ndarray, int]:
    """A matrix on input ⊗ output, and the number of its modes. A map in another representation is converted."""
    part = labelled(value, name)
    size = dim_in * dim_out
    if part.array.shape != (size, size):
        raise InputError(f"{name} must have the Choi matrix's shape {size} × {size}, got {part.array.shape}.")
    if part.kind != "map":
        part = _split(part, name, dim_in)
    elif part.dims != (dim_in, dim_out) and not (part.reversible and part.dims == (dim_out, dim_in)):
        raise InputError(f"{name} maps dimension {part.dims[0]} to {part.dims[1]}, and not {dim_in} to {dim_out}.")
    return part.array, agreed_modes([part], modes, name)


def _split(operator: Labelled, name: str, dim_in: int) -> Labelled:
    """Share the subsystems of an operator on input ⊗ output between the two."""
    sizes = operator.outputs
    if len(sizes) < 2:
        return Labelled(operator.array)
    for cut in range(len(sizes) + 1):
        if math.prod(sizes[:cut]) == dim_in:
            return replace(operator, inputs=sizes[:cut], outputs=sizes[cut:])
    raise InputError(
        f"{name} has subsystems of sizes {list(sizes)}, which do not begin with an input of dimension {dim_in}. "
        "Give it on input ⊗ output, in that order."
    )


def _from_qutip(qobj: Any, name: str) -> Labelled:
    array = finite_array(qobj, name, complex)
    rows, columns = qobj.dims
    if array.shape != (_dimension(rows), _dimension(columns)):
        raise InputError(
            f"{name} has dims {qobj.dims} but shape {array.shape}, as on a space with restricted excitations. "
            "Give it on the whole Fock space."
        )
    if not any(isinstance(entry, list) for entry in (*rows, *columns)):
        return Labelled(array, "bra" if qobj.type == "bra" else "array", tuple(rows), tuple(columns))
    if qobj.superrep == "chi":
        import qutip

        return replace(_from_qutip(qutip.to_choi(qobj), name), reversible=False)
    if qobj.superrep == "choi" and len(rows) == 2 and rows == columns:
        return Labelled(array, "map", outputs=tuple(rows[1]), inputs=tuple(rows[0]), reversible=True)
    if qobj.superrep not in ("super", None):
        raise InputError(f"{name} is in QuTiP's representation {qobj.superrep!r}. Give it as super, choi or chi.")
    outputs, inputs = _stacked_space(rows, name), _stacked_space(columns, name)
    dim_in, dim_out = math.prod(inputs), math.prod(outputs)
    # QuTiP stacks columns, so its entry [(k, j), (n, m)] is ⟨j|𝓔(|m⟩⟨n|)|k⟩, which is E[(m, j), (n, k)].
    choi = array.reshape(dim_out, dim_out, dim_in, dim_in).transpose(3, 1, 2, 0)
    return Labelled(choi.reshape(dim_in * dim_out, -1), "map", outputs, inputs)


def _dimension(dims: Any) -> int:
    return math.prod(map(_dimension, dims)) if isinstance(dims, list) else int(dims)


def _stacked_space(dims: list[Any], name: str) -> Sizes:
    """The subsystems of the density matrices that one side of a superoperator holds as vectors."""
    if _dimension(dims) == 1:
        return ()
    if len(dims) != 2 or dims[0] != dims[1]:
        raise InputError(
            f"{name} has a side with dims {dims}, which are not those of density matrices. "
            "Join the superoperators of two modes with super_tensor, and not with tensor."
        )
    return tuple(dims[0])


def _from_qiskit(value: Any, name: str) -> Labelled:
    """Qiskit lists subsystems from the right of the Kronecker product."""
    from qiskit import QiskitError
    from qiskit import quantum_info as info

    guessed = not hasattr(value, EXPORTED)
    if not hasattr(value, "input_dims"):
        return Labelled(finite_array(value, name, complex), outputs=value.dims()[::-1], guessed=guessed)
    outputs, inputs = value.output_dims()[::-1], value.input_dims()[::-1]
    if not isinstance(value, info.Choi | info.SuperOp | info.Kraus | info.Stinespring | info.Chi | info.PTM):
        matrix = value.to_matrix() if hasattr(value, "to_matrix") else value
        return Labelled(finite_array(matrix, name, complex), "array", outputs, inputs, guessed)
    try:
        choi = info.Choi(value).data
    except (QiskitError, ValueError) as error:
        raise InputError(f"Qiskit cannot make a Choi matrix of {name} ({error}). Give its Kraus matrices.") from None
    return Labelled(finite_array(choi, name, complex), "map", outputs, inputs, guessed)
