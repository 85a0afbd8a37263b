"""A process as a value: its Choi operator, and what follows from it."""

import copy
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from csqpt_torch._physics.encoding.codes import words_within
from csqpt_torch._physics.encoding.gates import pauli_transfer
from csqpt_torch._physics.encoding.kets import density
from csqpt_torch._physics.fock import levels_per_mode, resize, square_root_factor
from csqpt_torch._physics.foreign import choi_array, operator_array
from csqpt_torch._physics.physical import physical_choi
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.storage import FORMAT_VERSION, PathLike, check_version, read_archive, user_path, write_archive
from csqpt_torch._support.validate import whole_number

_NEGLIGIBLE_KRAUS = 1e-13  # an operator with less of the strongest one's weight is left out
_MOST_LOST = 1e-6  # of a state's weight may lie above the input's cut-off
_Array = TypeVar("_Array", np.ndarray, Tensor)
_MAT_SIGNATURE = b"MATLAB"  # the first bytes of a .mat file


class Process:
    """A completely positive map on one or two truncated modes.

    `choi` is E = Σ |m⟩⟨n| ⊗ 𝓔(|m⟩⟨n|): input first and unnormalised, so Tr_out E = I if the process always
    succeeds. It is a complex128 CPU tensor of size (dim_in · dim_out)². Two-mode basis states are ordered
    n₁ (n_max + 1) + n₂.

    A superoperator of QuTiP or a channel of Qiskit may stand for `choi`. `modes` defaults to what the object's dims
    say, or else to 1. Numerical error is projected away, and a process that gains probability draws a warning.

    >>> flip = Process.from_kraus([[[0, 1], [1, 0]]])
    >>> flip.transition_table().tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """

    def __init__(self, choi: Any, dim_in: int, dim_out: int, *, modes: int | None = None) -> None:
        self.dim_in = whole_number(dim_in, "dim_in", 1)
        self.dim_out = whole_number(dim_out, "dim_out", 1)
        matrix, self.modes = choi_array(choi, "choi", self.dim_in, self.dim_out, modes)
        if any(levels_per_mode(dim, self.modes) ** self.modes != dim for dim in (self.dim_in, self.dim_out)):
            raise InputError(f"Two modes need dimensions (n_max + 1)², got {dim_in} and {dim_out}.")
        self.choi = torch.from_numpy(physical_choi(matrix, self.dim_in, self.dim_out))

    @classmethod
    def from_kraus(cls, operators: Any, *, modes: int | None = None) -> "Process":
        """The process ρ ↦ Σ K ρ K†, from operators of shape (count, dim_out, dim_in)."""
        kraus, modes = operator_array(operators, "The list of Kraus operators", modes)
        if kraus.ndim != 3 or 0 in kraus.shape[1:]:
            raise InputError(f"Give a list of Kraus matrices, each dim_out × dim_in; got shape {kraus.shape}.")
        return cls(choi_of_kraus(kraus), kraus.shape[2], kraus.shape[1], modes=modes)

    @property
    def n_max(self) -> int:
        """The output's photon-number cut-off in each mode."""
        return levels_per_mode(self.dim_out, self.modes) - 1

    @property
    def n_max_in(self) -> int:
        """The input's photon-number cut-off in each mode."""
        return levels_per_mode(self.dim_in, self.modes) - 1

    def tensor(self) -> Tensor:
        """The process tensor: entry [m, n, j, k] is ⟨j|𝓔(|m⟩⟨n|)|k⟩."""
        return self.choi.reshape(self.dim_in, self.dim_out, self.dim_in, self.dim_out).permute(0, 2, 1, 3).clone()

    def transition_table(self) -> Tensor:
        """Entry [m, k] is P(m→k), the probability of success with k photons out, given m photons in."""
        return self.choi.diagonal().real.reshape(self.dim_in, self.dim_out).clone()

    def kraus(self) -> Tensor:
        """A minimal set of Kraus operators, strongest first, shape (count, dim_out, dim_in)."""
        factor = square_root_factor(self.choi.numpy(), _NEGLIGIBLE_KRAUS)
        return torch.from_numpy(factor.T.reshape(-1, self.dim_in, self.dim_out).transpose(0, 2, 1).copy())

    def apply(self, state: Any) -> Tensor:
        """The output for a ket, a density matrix, or a name such as "fock:1". Its trace is the probability of success.

        A smaller state is padded with zeros. One with more than 10⁻⁶ of its weight above the input cut-off
        is refused, because nothing is known of the process there.
        """
        rho = resize(density(state, "state", self.modes), self.n_max_in + 1, self.modes, (0, 1))
        lost = 1 - rho.trace().real
        if lost > _MOST_LOST:
            raise InputError(
                f"The state has {lost:.2g} of its weight above the input cut-off {self.n_max_in}. "
                "Fit with a higher cut-off, or truncate and renormalise the state yourself."
            )
        return torch.einsum("mn,mnjk->jk", torch.from_numpy(rho), self.tensor())

    def success_probability(self, state: Any) -> float:
        """Tr 𝓔(ρ) for a state, as `apply` takes it."""
        return float(self.apply(state).diagonal().real.sum())

    def crop(self, n_max: int, *, n_max_in: int | None = None) -> "Process":
        """Drop the elements with a photon number above `n_max`: the paper's second cut-off.

        Nothing is renormalised, so weight that went to the dropped outputs is missing from the trace.
        `n_max_in` gives the input a cut-off of its own. An output whose cut-off is below both `n_max` and the
        input's is padded with zeros.
        """
        n_max = whole_number(n_max, "n_max of the crop", 0, max(self.n_max, self.n_max_in))
        n_max_in = min(n_max, self.n_max_in) if n_max_in is None else n_max_in
        return resized(self, whole_number(n_max_in, "n_max_in of the crop", 0, self.n_max_in), n_max)

    def restrict(self, code_words: Any) -> "Process":
        """The process on the span of these orthonormal kets, in their basis. What leaks out is missing from its trace.

        `code_words` is a list of kets, or a name: "fock", "binomial", "cat:1.5" or "dual-rail".

        >>> from csqpt_torch import channels
        >>> channels.attenuation(0.9).process(4).restrict("fock:1:2").transition_table().round(decimals=6).tolist()
        [[0.9, 0.0], [0.18, 0.81]]
        """
        n_max = min(self.n_max_in, self.n_max)
        words = words_within(code_words, n_max, self.modes)
        tensor = resized(self, n_max, n_max).tensor().numpy()
        parts = np.einsum("am,bn,mnjk,cj,dk->acbd", words, words.conj(), tensor, words.conj(), words, optimize=True)
        restricted = copy.copy(self)  # as in a crop, there is nothing to check again
        restricted.dim_in = restricted.dim_out = len(words)
        restricted.modes = 1
        restricted.choi = torch.from_numpy(np.ascontiguousarray(parts.reshape(len(words) ** 2, -1)))
        return restricted

    def pauli_transfer_matrix(self) -> Tensor:
        """Entry [a, b] is Tr[σₐ 𝓔(σ_b)] / d, in the order I, X, Y, Z, for a process that `restrict` made of qubits."""
        return torch.from_numpy(pauli_transfer(self.tensor().numpy()))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an .npz file that `load_process` reads."""
        # `modes` is optional, so it comes first: damage that hides the last members then hides a required one.
        arrays = {"modes": self.modes, "dim_in": self.dim_in, "dim_out": self.dim_out, "choi": self.choi.numpy()}
        write_archive(user_path(path, "path"), arrays, overwrite=overwrite)

    def __repr__(self) -> str:
        return f"Process(n_max_in={self.n_max_in}, n_max={self.n_max}, modes={self.modes})"


def resized(process: Process, n_max_in: int, n_max: int) -> Process:
    """Cropped, or padded with zeros, to these cut-offs."""
    parts = process.choi.numpy().reshape(process.dim_in, process.dim_out, process.dim_in, process.dim_out)
    parts = resize(parts, n_max_in + 1, process.modes, (0, 2))
    parts = resize(parts, n_max + 1, process.modes, (1, 3))
    other = copy.copy(process)  # a part of a checked operator needs no second check, and no second warning
    other.dim_in, other.dim_out = parts.shape[:2]
    other.choi = torch.from_numpy(parts.reshape(other.dim_in * other.dim_out, -1))
    return other


def choi_of_kraus(kraus: _Array) -> _Array:
    """E = Σ |K⟩⟩⟨⟨K|, for an array or a tensor of operators, of shape (..., count, dim_out, dim_in)."""
    *leading, dim_out, dim_in = kraus.shape
    vectors = kraus.mT.reshape(*leading, dim_in * dim_out)
    return vectors.mT @ vectors.conj()


def load_process(path: PathLike) -> Process:
    """Read a process from its .npz file, from the folder of a result, or from the .mat file of `export_mat`."""
    file = user_path(path, "path")
    file = file / "process.npz" if file.is_dir() else file
    arrays = _read_mat(file) if _is_mat(file) else read_archive(file, ("choi", "dim_in", "dim_out"))
    try:
        dim_in, dim_out, modes = (arrays.get(key, np.array(1)).tolist() for key in ("dim_in", "dim_out", "modes"))
        return Process(arrays["choi"], dim_in, dim_out, modes=modes)
    except InputError as error:
        raise InputError(f"{file} is corrupt: {error}") from None


def _is_mat(file: Path) -> bool:
    """By its first bytes, since either writer takes any name. A file that cannot be read is the archive's to name."""
    try:
        with file.open("rb") as opened:
            return opened.read(len(_MAT_SIGNATURE)) == _MAT_SIGNATURE
    except OSError:
        return False


def _read_mat(file: Path) -> dict[str, np.ndarray]:
    import scipy.io

    try:
        with file.open("rb") as opened:
            saved = scipy.io.loadmat(opened)
        version = int(saved["format_version"].item())
        arrays = {"choi": saved["choi"], **{key: saved[key].squeeze() for key in ("dim_in", "dim_out", "modes")}}
    except Exception as error:  # damage surfaces from SciPy's parser and zlib as a dozen types
        raise InputError(f"{file} is corrupt, or was not written by export_mat ({error!r}). Export it again.") from None
    check_version(version, FORMAT_VERSION, file)
    return arrays


def checked_process(value: object) -> Process:
    """Refuse anything else, such as the result that holds a process."""
    if not isinstance(value, Process):
        raise InputError(f"Expected a Process, such as result.process; got {type(value).__name__}.")
    return value
