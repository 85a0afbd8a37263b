"""The parts of the benchmark that run other fitters."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from common import quiet_fit, table
from literal import Literal, bin_projectors, cvxpy_problem, probe_state

import csqpt_torch as cq
from csqpt_torch._core.layout import make_layout
from csqpt_torch._experiment.bins import binned_records

_TRUTH = "kerr:0.3,phase-shift:0.5,attenuation:0.8"
_SECONDS = 30


def literal(experiment: cq.Experiment, timed_steps: int = 10) -> None:
    """The transcription takes the same path as rer-plain, so that gives its number of steps."""
    settings: dict[str, Any] = {"n_max": 8, "phase_invariant": True}
    ours = quiet_fit(experiment, **settings)
    plain = quiet_fit(experiment, **settings, method="rer-plain", tolerance=0.02, max_iterations=20_000)
    steps = plain.history[np.flatnonzero(plain.history[:, 2] >= ours.history[-1, 2])[0], 0]
    records = binned_records(experiment, make_layout(8, 8, 1, True, True, torch.device("cpu")))
    probes = [cq.Probe(alpha=p.alpha, data=records[i], trials=p.trials) for i, p in enumerate(experiment.probes)]
    paper = Literal(cq.Experiment(probes, experiment.detector), 8, True)
    operator, started = paper.start(), time.perf_counter()
    for _ in range(timed_steps):
        operator = paper.step(operator)
    each = (time.perf_counter() - started) / timed_steps
    print(
        f"\n{len(paper.counts):,} occupied bins, {paper.operators.nbytes / 1e9:.1f} GB, {each:.3f} s a step. "
        f"It needs {steps:,.0f} steps to reach the default's likelihood: {steps * each:.0f} s, extrapolated. "
        f"The default takes {ours.seconds:.2f} s, which is {steps * each / ours.seconds:.0f} times faster."
    )


def _histograms(n_max: int, brightest: float) -> tuple[cq.Experiment, float]:
    """Nine complex probes of 24,000 samples at 12 phases in 30 bins, and the seconds that the binning took."""
    amplitudes = [0, *(brightest * size * 1j ** (k + size) for size in (0.5, 1) for k in range(4))]
    phases, edges = np.arange(12) * np.pi / 12, np.array([-12, *np.linspace(-3.5, 3.5, 29), 12])
    experiment = cq.simulate(_TRUTH, amplitudes, samples=24_000, phases=phases, seed=n_max)
    started, probes = time.perf_counter(), []
    for probe in experiment.probes:
        counts = [np.histogram(probe.data.quadrature[probe.data.phase == phase], edges)[0] for phase in phases]
        probes.append(cq.Probe(alpha=probe.alpha, data=cq.HomodyneHistogram(phases, edges, counts)))
    return cq.Experiment(probes), time.perf_counter() - started


def _row(name: str, seconds: float, choi: np.ndarray, paper: Literal, top: float) -> list[str]:
    """Small negative eigenvalues are clipped and the trace restored, so that the likelihood means something."""
    values, vectors = np.linalg.eigh(choi)
    choi = (vectors * values.clip(0)) @ vectors.conj().T
    traced, vectors = np.linalg.eigh(paper.partial_trace(choi))
    mend = np.kron((vectors / traced**0.5) @ vectors.conj().T, np.eye(paper.outputs))
    choi = mend @ choi @ mend
    fidelity = cq.process_fidelity(cq.Process(choi, paper.dim_in, paper.dim_out), _TRUTH, n_max_in=2)
    return [
        str(paper.dim_out - 1),
        name,
        f"{seconds:.2f}",
        f"{top - paper.log_likelihood(choi):.3g}",
        f"{fidelity:.4f}",
    ]


def _against(name: str, solve: Any, cases: tuple[tuple[int, float], ...]) -> Iterator[list[str]]:
    for n_max, brightest in cases:
        experiment, binning = _histograms(n_max, brightest)
        paper = Literal(experiment, n_max, False)
        top = quiet_fit(experiment, n_max=n_max, method="newton", tolerance=1e-4).log_likelihood
        ours = quiet_fit(experiment, n_max=n_max)
        yield _row("`auto`", binning + ours.seconds, ours.process.choi.numpy(), paper, top)
        for label, seconds, choi in solve(experiment, paper):
            failed = [str(n_max), f"{name}{label}", f"{seconds:.2f}", "no solution", ""]
            yield failed if choi is None else _row(f"{name}{label}", binning + seconds, choi, paper, top)


_HEADER = ["cut-off", "fitter", "seconds", "shortfall, nats", "fidelity, inputs up to 2"]


def qiskit() -> None:
    """cvxpy_gaussian_lstsq of qiskit-experiments on the same histograms. Building its bases is not timed."""
    from qiskit_experiments.library.tomography import basis, fitters

    def solve(experiment: cq.Experiment, paper: Literal) -> Iterator[tuple[str, float, np.ndarray]]:
        dim, first = paper.dim_out, experiment.probes[0].data
        povms = bin_projectors(first, dim) * np.diff(first.edges)[:, None, None]
        states = [probe_state(probe, dim) for probe in experiment.probes]
        counts = np.concatenate([probe.data.counts for probe in experiment.probes])
        prepared, measured = np.indices((len(states), len(povms))).reshape(2, -1, 1)
        bases = {
            "measurement_basis": basis.LocalMeasurementBasis("homodyne", default_povms=[list(each) for each in povms]),
            "preparation_basis": basis.LocalPreparationBasis("coherent", default_states=states),
        }
        started = time.perf_counter()
        choi, _ = fitters.cvxpy_gaussian_lstsq(
            counts[None], counts.sum(axis=1), measured, prepared, **bases, partial_trace=[np.eye(dim)]
        )
        yield "", time.perf_counter() - started, np.asarray(choi)

    table(_HEADER, _against("Qiskit", solve, ((3, 0.4), (4, 0.55), (5, 0.7))))


def cvxpy() -> None:
    """CVXPY on the same likelihood, with half a minute for each solver."""
    import cvxpy as cp

    def solve(_: cq.Experiment, paper: Literal) -> Iterator[tuple[str, float, np.ndarray | None]]:
        for solver, limit in (("CLARABEL", "time_limit"), ("SCS", "time_limit_secs")):
            started = time.perf_counter()
            operator, likelihood, constraints = cvxpy_problem(paper)
            try:
                cp.Problem(cp.Maximize(likelihood), constraints).solve(solver=solver, **{limit: _SECONDS})
            except cp.SolverError:
                yield f", {solver}", time.perf_counter() - started, None
            else:
                yield f", {solver}", time.perf_counter() - started, operator.value

    table(_HEADER, _against("CVXPY", solve, ((3, 0.4), (5, 0.7))))
