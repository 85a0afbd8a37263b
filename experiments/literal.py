"""The paper's equations as they are printed, with one Kronecker product for each outcome.

It is the reference for tests and the baseline for the benchmark, and shares no code with the package. It has the
corrections that docs/method.md lists: the normalised wavefunction, integrated bins, the likelihood of the counts
and a scaled R in the dilution.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg, special


def quadrature_ket(theta: Any, x: Any, dim: int) -> np.ndarray:
    """⟨n|θ, x⟩ along a new last axis."""
    n, theta, x = np.arange(dim), np.asarray(theta)[..., None], np.asarray(x)[..., None]
    norm = np.sqrt(2.0**n * special.factorial(n) * math.sqrt(math.pi))
    return np.exp(1j * n * theta) * special.eval_hermite(n, x) * np.exp(-(x**2) / 2) / norm


def lossy(projectors: np.ndarray, efficiency: float) -> np.ndarray:
    """Π_η = Σ B(m + k, m) B(n + k, n) ⟨m|Π|n⟩ |m + k⟩⟨n + k|."""
    dim, result = projectors.shape[-1], np.zeros_like(projectors)
    for m, n, k in np.ndindex(dim, dim, dim):
        if max(m, n) + k < dim:
            b = [math.sqrt(math.comb(i + k, i) * efficiency**i * (1 - efficiency) ** k) for i in (m, n)]
            result[..., m + k, n + k] += b[0] * b[1] * projectors[..., m, n]
    return result


def bin_projectors(histogram: Any, dim: int) -> np.ndarray:
    """|θ, x⟩⟨θ, x| averaged over each bin, shape (phases, bins, dim, dim). Unbounded bins end at ±12."""
    nodes, weights = special.roots_legendre(24)
    edges = histogram.edges.clip(-12, 12)
    psi = quadrature_ket(0, edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2, dim)
    theta = histogram.phase[:, None] + histogram.phase_width[:, None] * nodes / 2
    turns = np.exp(1j * theta[..., None] * np.arange(dim))
    in_phase, in_x = (np.einsum("a,iam,ian->imn", weights / 2, each, each.conj()) for each in (turns, psi))
    return in_phase[:, None] * in_x


def probe_state(probe: Any, dim: int) -> np.ndarray:
    """Truncated and renormalised."""
    if probe.rho is None:
        ket = probe.alpha ** np.arange(dim) / np.sqrt(special.factorial(np.arange(dim)))
        rho = np.outer(ket, ket.conj())
    else:
        rho = np.pad(probe.rho, (0, dim))[:dim, :dim]
    return rho / rho.trace()


class Literal:
    """One-mode homodyne data. A heralded process has the failure state as its last output."""

    def __init__(self, experiment: Any, n_max: int, phase_invariant: bool, n_max_in: int | None = None) -> None:
        self.dim_in, self.dim_out = 1 + (n_max if n_max_in is None else n_max_in), n_max + 1
        self.outputs = self.dim_out + experiment.heralded
        terms = []
        for probe in experiment.probes:
            if hasattr(probe.data, "counts"):
                seen = probe.data.counts > 0
                projectors, counts = bin_projectors(probe.data, self.dim_out)[seen], probe.data.counts[seen]
            else:
                kets = quadrature_ket(probe.data.phase, probe.data.quadrature, self.dim_out)
                projectors, counts = kets[:, :, None] * kets[:, None].conj(), np.ones(len(kets))
            povm, rho = lossy(projectors, experiment.detector.efficiency), probe_state(probe, self.dim_in)
            terms += [
                (rho, np.pad(pi, (0, self.outputs - self.dim_out)), h) for pi, h in zip(povm, counts, strict=True)
            ]
            if experiment.heralded:
                terms.append((rho, np.diag(np.arange(self.outputs) == self.dim_out), probe.trials - counts.sum()))
        self.counts = np.array([count for _, _, count in terms])
        self.operators = np.empty((len(terms), (self.dim_in * self.outputs) ** 2), dtype=complex)
        for row, (rho, pi, _) in zip(self.operators, terms, strict=True):
            row[:] = np.kron(rho.T, pi).ravel()
        m, j = np.divmod(np.arange(self.dim_in * self.outputs), self.outputs)
        self.real = j < self.dim_out
        charge = np.where(self.real, j - m, m) * phase_invariant
        self.mask = np.equal.outer(self.real, self.real) & np.equal.outer(charge, charge)

    def start(self) -> np.ndarray:
        """The unbiased process."""
        return np.eye(self.dim_in * self.outputs, dtype=complex) / self.outputs

    def partial_trace(self, operator: np.ndarray) -> np.ndarray:
        """Over the output."""
        return np.einsum("mjnj->mn", operator.reshape((self.dim_in, self.outputs) * 2))

    def probabilities(self, operator: np.ndarray) -> np.ndarray:
        """Tr[E ρᵀ ⊗ Π] for each outcome."""
        return (self.operators @ operator.T.ravel()).real

    def log_likelihood(self, operator: np.ndarray) -> float:
        """Of an operator that includes the failure state."""
        return float(special.xlogy(self.counts, self.probabilities(operator)).sum())

    def step(self, operator: np.ndarray, dilution: float = 1.0) -> np.ndarray:
        """Λ⁻¹ R E R Λ⁻¹."""
        r = (self.counts / self.probabilities(operator) @ self.operators).reshape(operator.shape) * self.mask
        r = dilution * r * self.dim_in / self.counts.sum() + (1 - dilution) * np.eye(len(r))
        product = r @ operator @ r
        inverse = np.kron(
            np.linalg.inv(linalg.sqrtm(self.partial_trace(product)).astype(complex)), np.eye(self.outputs)
        )
        return inverse @ product @ inverse

    def without_failure(self, operator: np.ndarray) -> np.ndarray:
        """The Choi matrix as the package reports it."""
        return operator[np.ix_(self.real, self.real)]

    def with_failure(self, choi: Any) -> np.ndarray:
        """The reverse: the failure state takes what the trace lacks."""
        operator = np.zeros(self.mask.shape, dtype=complex)
        operator[np.ix_(self.real, self.real)] = np.asarray(choi)
        failure = np.diag(np.arange(self.outputs) == self.dim_out)
        return operator + np.kron(np.eye(self.dim_in) - self.partial_trace(operator), failure)


def cvxpy_problem(literal: Literal) -> tuple[Any, Any, list[Any]]:
    """The operator, its log-likelihood per event and its constraints, in CVXPY, with one variable for each block."""
    import cvxpy
    from scipy import sparse

    size, parts, constraints = len(literal.mask), [], []
    for members in np.unique(literal.mask, axis=0):
        index = np.flatnonzero(members)
        block = cvxpy.Variable((len(index),) * 2, **{"hermitian" if len(index) > 1 else "symmetric": True})
        place = sparse.eye_array(size, format="csc")[:, index]
        parts.append(place @ block @ place.T)
        constraints.append(block >> 0)
    operator, allowed = sum(parts), np.flatnonzero(literal.mask)
    entries, rows = cvxpy.vec(operator, order="F")[allowed], literal.operators[:, allowed]
    scales = np.abs(rows).max(axis=1)  # the far tails have tiny probabilities
    rows = rows / scales[:, None]
    p = rows.real @ cvxpy.real(entries) - rows.imag @ cvxpy.imag(entries)
    constraints.append(cvxpy.partial_trace(operator, (literal.dim_in, literal.outputs), 1) == np.eye(literal.dim_in))
    shares = literal.counts / literal.counts.sum()
    return operator, shares @ cvxpy.log(p) + shares @ np.log(scales), constraints
