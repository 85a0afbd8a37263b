"""Fidelities between a process and a target."""

import numpy as np
from scipy import optimize

from csqpt_torch._errors import InputError
from csqpt_torch._physics.catalog import ProcessLike, as_channel
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers, resize
from csqpt_torch._physics.process import Process, checked_process, resized
from csqpt_torch._validate import whole_number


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
    process: Process, target: ProcessLike, *, n_max_in: int | None = None, starts: int = 24, seed: int = 0
) -> float:
    """The paper's worst case: the least *root* fidelity between the two outputs, each normalised.

    The inputs are those of `process_fidelity`, less those on which the target never succeeds. The minimum lies at
    a pure state, and is sought from every Fock state and from `starts` random kets.

    >>> from csqpt_torch import channels
    >>> round(worst_case_root_fidelity(channels.attenuation(0.81).process(2), "identity"), 6)
    0.81
    """
    first, second = _kraus_pair(process, target, n_max_in)
    if not first.any():
        return 0.0
    success, vectors = np.linalg.eigh(np.einsum("kjm,kjn->mn", second.conj(), second))
    support = vectors[:, success > 1e-12 * success[-1]]
    first, second = (kraus @ support / np.linalg.norm(kraus) for kraus in (first, second))
    size, rng = support.shape[1], np.random.default_rng(whole_number(seed, "seed"))

    def fidelity(parts: np.ndarray) -> tuple[float, np.ndarray]:
        one, two = first @ parts.view(complex), second @ parts.view(complex)
        norms = [np.vdot(each, each).real + 1e-100 for each in (one, two)]
        left, values, right = np.linalg.svd(one.conj() @ two.T, full_matrices=False)
        turn, total, scale = left @ right, values.sum(), (norms[0] * norms[1]) ** -0.5
        slopes = (turn.conj() @ two - total * one / norms[0], turn.T @ one - total * two / norms[1])
        slope = sum(np.tensordot(s.conj(), k, 2).conj() for s, k in zip(slopes, (first, second), strict=True))
        return total * scale, (np.asarray(slope) * scale).view(float)

    fock = np.ascontiguousarray(support.conj()[np.abs(support).sum(axis=1) > 1e-6]).view(float)
    values = [fidelity(ket)[0] for ket in fock]
    kets = [fock[np.argmin(values)] + 0.01 * rng.normal(size=2 * size)]
    kets += list(rng.normal(size=(whole_number(starts, "starts", 1), 2 * size)) / np.sqrt(2 * size))
    options = {"maxiter": 300, "ftol": 1e-11}
    values += [optimize.minimize(fidelity, ket, jac=True, method="L-BFGS-B", options=options).fun for ket in kets]
    return min(1.0, float(min(values)))


def inputs_within(target: ProcessLike, n_max: int, n_max_in: int, modes: int, reached: int) -> int:
    """The most input photons, up to `reached`, that the target covers and whose outputs stay within `n_max`.

    It is raised, up to `n_max_in`, if the target never succeeds on so few.
    """
    channel = as_channel(target)
    n_max_in = min(n_max_in, channel.action.known_levels - 1)
    weights = (np.abs(channel.action.kraus(n_max_in + 1, modes)) ** 2).sum(axis=0)
    leaks = resize(weights, n_max + 1, modes, (0,)).sum(axis=0) < 0.99 * weights.sum(axis=0)
    photons = photon_numbers(n_max_in + 1, modes).sum(axis=0)
    least = int(photons[weights.any(axis=0)].min(initial=n_max_in + 1))
    if least > n_max_in:
        raise InputError(f"The target never succeeds on inputs up to {n_max_in} photons. Raise the cut-off, or keep.")
    within = int(photons[leaks].min(initial=n_max_in + 1)) - 1
    return max(least, min(within, reached))


def _kraus_pair(process: Process, target: ProcessLike, n_max_in: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Kraus operators of both, on the chosen inputs and into one output space that loses nothing."""
    modes, most = checked_process(process).modes, process.modes * process.n_max_in
    most = most if n_max_in is None else whole_number(n_max_in, "n_max_in of the fidelity", 0, most)
    levels_in = min(most, process.n_max_in) + 1
    own = resized(process, levels_in - 1, process.n_max).kraus().numpy()
    wanted = as_channel(target).action.kraus(levels_in, modes)
    levels = max(process.n_max + 1, levels_per_mode(wanted.shape[1], modes))
    inputs = photon_numbers(levels_in, modes).sum(axis=0) <= most
    own, wanted = (resize(kraus, levels, modes, (1,))[..., inputs] for kraus in (own, wanted))
    if not wanted.any():
        raise InputError(f"The target never succeeds on inputs up to {most} photons. Compare over more inputs.")
    return own, wanted
