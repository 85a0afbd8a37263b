"""Fidelities between a process and a target."""

import numpy as np
from scipy import optimize

from csqpt_torch._physics.catalog import ProcessLike, as_channel
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers, resize
from csqpt_torch._physics.process import Process, checked_process, resized
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.validate import whole_number

RANDOM_STARTS = 24  # of the search for the worst case
_LEAST_SUCCESS = 1e-12  # relative to its best input: the target never succeeds on an input with less
_LEAST_OVERLAP = 1e-6  # a Fock state with less in common with the remaining inputs is no start
_NUDGE = 0.01  # the size of the random step from the worst Fock state to the first start
_MINIMISER = {"maxiter": 300, "ftol": 1e-11}  # when L-BFGS-B stops
_TINY = 1e-100  # keeps the division by the norm of an empty output finite
_HELD = 0.99  # of the target's output, that must lie within the cut-off


def process_fidelity(process: Process, target: ProcessLike, *, n_max_in: int | None = None) -> float:
    """The *squared* Uhlmann fidelity between the two Choi operators, each divided by its trace.

    It covers inputs with up to `n_max_in` photons in all (default: every input of `process`). Weight that the
    target sends above the process's output cut-off counts against it.

    >>> from csqpt_torch import channels
    >>> round(process_fidelity(channels.attenuation(0.81).process(1), "identity"), 9)
    0.9025
    """
    first, second = (kraus.reshape(len(kraus), -1) for kraus in _kraus_pair(process, target, n_max_in))
    if not first.any():
        return 0.0
    overlap = np.linalg.svd(first.conj() @ second.T, compute_uv=False).sum()
    return min(1.0, float(overlap / np.linalg.norm(first) / np.linalg.norm(second)) ** 2)


def worst_case_root_fidelity(
    process: Process, target: ProcessLike, *, n_max_in: int | None = None, starts: int = RANDOM_STARTS, seed: int = 0
) -> float:
    """The paper's worst case: the least *root* fidelity between the two outputs, each normalised.

    The inputs are those of `process_fidelity`, less those on which the target never succeeds. The minimum lies at
    a pure state, and is sought from every Fock state and from `starts` random kets.

    >>> from csqpt_torch import channels
    >>> round(worst_case_root_fidelity(channels.attenuation(0.81).process(2), "identity"), 6)
    0.81
    """
    own, wanted = _kraus_pair(process, target, n_max_in)
    if not own.any():
        return 0.0
    success, vectors = np.linalg.eigh(np.einsum("kjm,kjn->mn", wanted.conj(), wanted))
    support = vectors[:, success > _LEAST_SUCCESS * success[-1]]
    own, wanted = (kraus @ support / np.linalg.norm(kraus) for kraus in (own, wanted))
    size = 2 * support.shape[1]  # of a ket, as its real and imaginary parts
    rng = np.random.default_rng(whole_number(seed, "seed"))

    fock = np.ascontiguousarray(support.conj()[np.abs(support).sum(axis=1) > _LEAST_OVERLAP]).view(float)
    values = [_root_fidelity(ket, own, wanted)[0] for ket in fock]
    kets = [fock[np.argmin(values)] + _NUDGE * rng.normal(size=size)]
    kets += list(rng.normal(size=(whole_number(starts, "starts", 1), size)) / np.sqrt(size))
    for ket in kets:
        found = optimize.minimize(_root_fidelity, ket, (own, wanted), jac=True, method="L-BFGS-B", options=_MINIMISER)
        values.append(found.fun)
    return min(1.0, float(min(values)))


def _root_fidelity(parts: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[float, np.ndarray]:
    """The root fidelity between the outputs of two sets of Kraus operators, and its gradient in the ket's `parts`.

    Let the rows of A and of B be each set's K|ψ⟩. Then √F = ‖A*Bᵀ‖₁ / (‖A‖ ‖B‖). With A*Bᵀ = UΣV†, the trace norm is
    Tr Σ, and its derivative by that product is UV†. QR first shortens A and B, which may have hundreds of rows.
    """
    ket = parts.view(complex)
    a, b = first @ ket, second @ ket
    weight_a, weight_b = (np.vdot(each, each).real + _TINY for each in (a, b))
    (basis_a, short_a), (basis_b, short_b) = np.linalg.qr(a), np.linalg.qr(b)
    left, singular_values, right = np.linalg.svd(short_a.conj() @ short_b.T, full_matrices=False)
    trace_norm = singular_values.sum()
    turn = left @ right
    by_a = basis_a @ (turn.conj() @ short_b) - trace_norm * a / weight_a
    by_b = basis_b @ (turn.T @ short_a) - trace_norm * b / weight_b
    by_ket = np.tensordot(by_a.conj(), first, 2).conj() + np.tensordot(by_b.conj(), second, 2).conj()
    scale = (weight_a * weight_b) ** -0.5
    return trace_norm * scale, (by_ket * scale).view(float)


def inputs_within(target: ProcessLike, n_max: int, n_max_in: int, modes: int, reached: int) -> int:
    """The most input photons, up to `reached`, that the target covers and whose outputs stay within `n_max`.

    It is raised, up to `n_max_in`, if the target never succeeds on so few.
    """
    channel = as_channel(target)
    n_max_in = min(n_max_in, channel.action.known_levels - 1)
    weights = (np.abs(channel.action.kraus(n_max_in + 1, modes)) ** 2).sum(axis=0)
    leaks = resize(weights, n_max + 1, modes, (0,)).sum(axis=0) < _HELD * weights.sum(axis=0)
    photons = photon_numbers(n_max_in + 1, modes).sum(axis=0)
    least = int(photons[weights.any(axis=0)].min(initial=n_max_in + 1))
    if least > n_max_in:
        raise InputError(f"The target never succeeds on inputs up to {n_max_in} photons. Raise the cut-off, or keep.")
    within = int(photons[leaks].min(initial=n_max_in + 1)) - 1
    return max(least, min(within, reached))


def _kraus_pair(process: Process, target: ProcessLike, n_max_in: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Kraus operators of both, on the chosen inputs and into one output space that loses nothing."""
    modes = checked_process(process).modes
    most = modes * process.n_max_in
    if n_max_in is not None:
        most = whole_number(n_max_in, "n_max_in of the fidelity", 0, most)
    levels_in = min(most, process.n_max_in) + 1
    own = resized(process, levels_in - 1, process.n_max).kraus().numpy()
    wanted = as_channel(target).action.kraus(levels_in, modes)
    levels = max(process.n_max + 1, levels_per_mode(wanted.shape[1], modes))
    inputs = photon_numbers(levels_in, modes).sum(axis=0) <= most
    own, wanted = (resize(kraus, levels, modes, (1,))[..., inputs] for kraus in (own, wanted))
    if not wanted.any():
        raise InputError(f"The target never succeeds on inputs up to {most} photons. Compare over more inputs.")
    return own, wanted
