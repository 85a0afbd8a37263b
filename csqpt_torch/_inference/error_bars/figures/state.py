"""The figures of a state: that of state tomography, or a process's output for any input."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from csqpt_torch._inference.error_bars.figures.means import Means, Observable
from csqpt_torch._inference.error_bars.interval import Interval, bounded, is_assessed, unassessed
from csqpt_torch._inference.error_bars.threshold import Threshold
from csqpt_torch._physics.encoding.kets import density, within_cutoff
from csqpt_torch._physics.fock import photon_numbers, resize, square_root_factor

_TAIL = 0.005  # the highest photon numbers, which together hold less than this, share one bound
_MOST_ROUNDS = 3  # towards the highest purity; one is usually enough
_PURE = 1e-9  # a target whose purity is this near 1 is a ket


class StateFigures(NamedTuple):
    """Of the normalised state. For a heralded process, that is the state given success.

    Attributes:
        photons: The probability of each basis state: for one mode, of each photon number.
        mean_photons: In all modes together.
        purity: Tr ρ².
        wigner_origin: W(0, 0), which is 1/π for the vacuum and −1/π for one photon. For two modes the unit is 1/π².
        fidelity: The squared fidelity to the target, if one was given. A mixed target's has no interval.
        success: None unless the process is heralded.
    """

    photons: list[Interval]
    mean_photons: Interval
    purity: Interval
    wigner_origin: Interval
    fidelity: Interval | None
    success: Interval | None

    @property
    def spread(self) -> float:
        """The width of the widest interval on a probability. NaN without intervals.

        The root of the purity counts as one, and stands for the coherences.
        """
        known = [each for each in (*self.photons, self.fidelity) if each is not None and is_assessed(each)]
        root_purity_width = self.purity.upper**0.5 - self.purity.lower**0.5
        return max([root_purity_width, *(each.upper - each.lower for each in known)])


def state_figures(means: Means, state: Any, target: Any, *, heralded: bool) -> StateFigures:
    """Of the output for the input `state`."""
    modes = means.process.modes
    wanted = None if target is None else density(target, "The target state", modes)
    output = _Output(means, density(state, "The input state", modes), heralded)
    photons = photon_numbers(means.process.n_max + 1, modes).sum(axis=0)
    fidelity = None if wanted is None else output.fidelity(wanted)  # first, in case the work reaches no further
    mean_photons, wigner_origin = output.of([np.diag(photons), np.diag((-1.0) ** photons / math.pi**modes)])
    return StateFigures(
        photons=output.populations(photons),
        mean_photons=mean_photons,
        purity=output.purity(),
        wigner_origin=wigner_origin,
        fidelity=fidelity,
        success=output.given and output.given.interval,
    )


class _Output:
    """ρ = 𝓔(input) / S."""

    def __init__(self, means: Means, state: np.ndarray, heralded: bool) -> None:
        self.means, self.process = means, means.process
        self.input = within_cutoff(state, "The input state", self.process.n_max_in, self.process.modes)
        self.given = means.success(self.input) if heralded else None
        self.rho = self._under(self.process.choi.numpy())

    def _under(self, choi: np.ndarray) -> np.ndarray:
        parts = choi.reshape((self.process.dim_in, self.process.dim_out) * 2)
        output = np.einsum("mn,mjnk->jk", self.input, parts)
        return output / max(output.trace().real, np.finfo(float).tiny)

    def of(self, operators: Iterable[np.ndarray]) -> list[Interval]:
        """Tr[ρA] for each A."""
        return self.means.of(map(self._observable, operators), self.given)

    def _observable(self, operator: np.ndarray) -> Observable:
        spectrum = np.linalg.eigvalsh(operator)
        return Observable(np.kron(self.input.T, operator), spectrum[0], spectrum[-1])

    def populations(self, photons: np.ndarray) -> list[Interval]:
        """⟨n|ρ|n⟩. In the tail, each is at least 0, and at most what the whole tail may hold."""
        estimates = self.rho.diagonal().real.clip(0)
        from_here_up = np.bincount(photons, estimates)[::-1].cumsum()[::-1]
        in_tail = (from_here_up < _TAIL)[photons]
        diagonals = [*np.eye(len(photons))[~in_tail], in_tail.astype(float)]
        *own, tail = self.of(map(np.diag, diagonals))
        if not is_assessed(tail):
            return [unassessed(estimate) for estimate in estimates]
        found = iter(own)
        return [
            bounded(0.0, estimate, tail.upper, tail.budget) if shared else next(found)
            for estimate, shared in zip(estimates, in_tail, strict=True)
        ]

    def fidelity(self, target: np.ndarray) -> Interval:
        """(Tr √(√σ ρ √σ))², which is ⟨ψ|ρ|ψ⟩ for a ket. The target's weight above the cut-off counts against it."""
        inside = resize(target, self.process.n_max + 1, self.process.modes, (0, 1))
        if _purity(target) > 1 - _PURE:
            return self.of([inside])[0]
        overlaps = square_root_factor(inside).conj().T @ square_root_factor(self.rho)
        return unassessed(min(1.0, np.linalg.svd(overlaps, compute_uv=False).sum() ** 2))

    def purity(self) -> Interval:
        """Tr ρ² is at least (Tr ρσ)² / Tr σ² for every σ, with equality at σ = ρ. So linear bounds give its ends.

        The lower end, from σ = ρ̂, holds for the whole confidence region. The upper end is the maximum of a convex
        function, which is only searched for. The search starts from ρ̂, from its leading eigenvector, and from a
        superposition of all its eigenvectors with arbitrary phases, which finds coherences that were never measured.
        It goes on from the purest state that it has seen.
        """
        estimate, purest = _purity(self.rho), self.rho

        def witness(choi: np.ndarray) -> None:
            nonlocal purest
            purest = max(purest, self._under(choi), key=_purity)

        def along(*states: np.ndarray) -> list[Interval]:
            directions = (state / math.sqrt(_purity(state)) for state in states)
            observables = (self._observable(each)._replace(from_data=True) for each in directions)
            return self.means.of(observables, self.given, witness)

        weights, vectors = np.linalg.eigh(self.rho)
        arbitrary_phases = np.exp(1j * np.arange(len(weights)) ** 2)
        superposed = vectors @ (np.sqrt(weights.clip(0)) * arbitrary_phases)
        own, *others = along(self.rho, *(np.outer(ket, ket.conj()) for ket in (vectors[:, -1], superposed)))
        if not is_assessed(own):
            return unassessed(estimate)
        upper = max(each.upper for each in (own, *others)) ** 2
        for _ in range(_MOST_ROUNDS):
            if _purity(purest) <= upper:
                break
            upper = max(_purity(purest), along(purest)[0].upper ** 2)
        least = 1 / len(self.rho)
        lower, upper = Threshold.out_to_limits(max(least, own.lower**2), min(1.0, upper), least, 1.0)
        return bounded(lower, estimate, upper, own.budget)


def _purity(rho: np.ndarray) -> float:
    return float(np.vdot(rho, rho).real)
