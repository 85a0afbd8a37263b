import copy
import dataclasses
import functools
import pickle

import cvxpy
import numpy as np
import pytest
import qutip
import torch
from drawn_grids import IM, KET, RE, coherent, lossy, noisy, of_state, parities
from problems import QUBIT_KETS, quiet_fit, random_process

import csqpt_torch as cq
from csqpt_torch._core.layout import make_layout
from csqpt_torch._core.solvers import METHODS
from csqpt_torch._detectors.grids.detector import ideal_values
from csqpt_torch._detectors.grids.record import scatter_of
from csqpt_torch._experiment.problem import Problem
from csqpt_torch._fit.model import model_for
from csqpt_torch._fit.run import Run
from csqpt_torch._fit.settings import checked_settings
from csqpt_torch._inference.cutoffs import choose_cutoffs
from csqpt_torch._inference.goodness import goodness_of_fit
from csqpt_torch._support.machine.devices import Ranks

CPU = torch.device("cpu")


@pytest.mark.parametrize("dim", [2, 25])
def test_the_parities_are_those_of_qutip(dim):
    state, beta = qutip.rand_dm(dim, seed=dim), (RE[::4] + 1j * IM[::5, None]).ravel()
    expected = parities(state, RE[::4], IM[::5]).ravel()
    np.testing.assert_allclose(ideal_values(cq.Wigner(), beta, state.full()), expected, atol=1e-10)


def test_jitter_averages_over_turned_displacements():
    beta, (nodes, weights) = RE + 0.3j, np.polynomial.hermite_e.hermegauss(40)
    expected = np.exp(-2 * np.abs(beta[:, None] * np.exp(0.3j * nodes) - 0.6j) ** 2) @ weights / weights.sum()
    found = ideal_values(cq.Wigner(phase_noise=0.3), beta, qutip.coherent_dm(16, 0.6j).full())
    np.testing.assert_allclose(found, expected, atol=1e-7)


@functools.cache
def solved_by_cvxpy(layout):
    """A process from 2 levels to 3, with unequal noise and a negative scale; and its highest log-likelihood."""
    rng, choi = np.random.default_rng(1), cvxpy.Variable((6, 6), hermitian=True)
    if layout == "scattered":
        beta = rng.normal(0, 0.7, (25, 2)).view(complex).ravel()
    else:  # with places that are missing, and others that repeat
        beta = rng.choice((RE[5:17:2] + 1j * IM[4:16:3, None]).ravel(), 30)
    operators = np.array([(qutip.displace(40, 2 * b).full() * (-1.0) ** np.arange(40))[:3, :3] for b in beta])
    probes, chi_squared, constant = [], 0, 0
    for ket in np.array(QUBIT_KETS):
        rho, sigma = np.outer(ket, ket.conj()) / np.vdot(ket, ket), rng.uniform(0.03, 0.1, len(beta))
        rows = np.array([np.kron(rho.T, each).T.ravel() for each in operators])
        parity = rng.normal((rows @ random_process(3).choi.numpy().ravel()).real, sigma)
        probes.append(cq.Probe(ket=ket, data=cq.WignerGrid(beta.real, beta.imag, 5 - 2 * parity, 2 * sigma)))
        chi_squared += cvxpy.sum_squares((parity - cvxpy.real(rows @ cvxpy.vec(choi, order="C"))) / sigma)
        constant -= np.log(sigma * np.sqrt(2 * np.pi)).sum()
    physical = [choi >> 0, cvxpy.partial_trace(choi, (2, 3), 1) == np.eye(2)]
    least = cvxpy.Problem(cvxpy.Minimize(chi_squared), physical).solve(solver="CLARABEL")
    return cq.Experiment(probes, cq.Wigner(-2, background=5)), constant - least / 2


@pytest.mark.parametrize(("method", "layout"), [*((method, "lattice") for method in METHODS), ("auto", "scattered")])
def test_no_claimed_gap_is_below_the_shortfall_from_cvxpy(method, layout):
    experiment, top = solved_by_cvxpy(layout)
    result = quiet_fit(experiment, n_max=2, n_max_in=1, method=method, tolerance=0.5, max_iterations=100)
    _, _, values, gaps = result.history.T
    assert result.gap < (30 if method in ("rer-plain", "adam") else 0.5) and result.diagnostics.gradient_error < 1e-12
    assert (values <= top + 1e-4).all() and (values + gaps >= top - 1e-4).all()


def test_ranks_share_a_grid_with_one_estimate_of_its_noise():
    experiment, layout = cq.Experiment(lossy([0, 0.4j]), cq.Wigner(1)), make_layout(2, 2, 1, False, False, CPU)
    outputs = torch.eye(3, dtype=torch.float64).flatten().expand(2, -1) / 3
    whole, *shares = (
        Problem(experiment, layout).likelihood(ranks=ranks).event_slopes(outputs)
        for ranks in (Ranks(0, 1, None), Ranks(0, 2, None), Ranks(1, 2, None))
    )
    for total, first, second in zip(whole, *shares, strict=True):
        torch.testing.assert_close(first + second, total)


def test_a_run_resumes_from_its_state_and_everything_pickles():
    detector = cq.Wigner(vacuum=cq.WignerGrid(RE, IM, noisy(coherent(0))))
    experiment = of_state(cq.WignerGrid(RE, IM, noisy(parities(KET))), dataclasses.replace(detector, noise=0.02))
    settings = checked_settings(experiment, n_max=2, n_max_in=0, method="rer", tolerance=1e-9)
    unbroken = Run(experiment, settings, model_for(experiment, settings, "cpu").factor)
    unbroken.advance()
    saved, again = copy.deepcopy(unbroken.state_dict()), pickle.loads(pickle.dumps(experiment))
    resumed = Run(again, settings, model_for(again, settings, "cpu").factor, saved=saved)
    resumed.load_state_dict(saved)
    unbroken.advance(), resumed.advance()
    assert torch.equal(resumed.process().choi, unbroken.process().choi)


@pytest.mark.parametrize(
    "values",
    [
        parities(KET),
        7 - 3 * parities(KET) + 0.1 * RE**2,
        coherent(1.8 - 1.5j),
        parities(qutip.fock(4, 3)),
        parities(KET, 1.2 * RE, 1.2 * IM),
        np.where(np.abs(RE + 1j * IM[:, None]) < 2.6, parities(KET), np.nan),
    ],
    ids=["plain", "miscalibrated", "at the edge", "three photons", "wrong axes", "a disc"],
)
def test_the_noise_is_estimated_whatever_the_model(values):
    scatter = scatter_of(cq.WignerGrid(RE, IM, noisy(values, 0.01)))
    assert scatter.noise == pytest.approx(0.01, rel=0.1) and scatter.is_settled


COARSE = np.linspace(-2, 2, 9)


@pytest.mark.parametrize(
    ("axes", "values", "detector", "words"),
    [
        ((RE, IM), noisy(0.75 * parities(KET)), cq.Wigner(1), "integrates to 0.7"),
        ((RE, IM), noisy(parities(KET) + 0.05), cq.Wigner(1), "has a background"),
        ((RE, IM), noisy(parities(KET)), cq.Wigner(1, 0.1), "more than the scatter"),
        ((RE, IM), parities(KET), cq.Wigner(1), "was taken as 0.001"),
        (
            (COARSE, COARSE),
            noisy(parities(qutip.fock(15, 14), COARSE, COARSE), 1e-3),
            cq.Wigner(1),
            "could not be told",
        ),
        ((RE, 0 * RE), coherent(0.3, RE, np.zeros(1))[0], cq.Wigner(1, 0.1), "on one line"),
        (
            (RE, IM),
            noisy(coherent(0)),
            cq.Wigner(vacuum=cq.WignerGrid(RE, IM, noisy(coherent(0.3)))),
            "peaks at β = 0.3",
        ),
    ],
)
def test_doubts_need_no_fit(axes, values, detector, words):
    assert words in " ".join(of_state(cq.WignerGrid(*axes, values), detector).warnings)


@pytest.mark.parametrize("alpha", [0, 1.2j, 1.7 + 1.7j, 2.7])
def test_a_state_that_the_edge_cuts_raises_no_doubt(alpha):
    assert of_state(cq.WignerGrid(RE, IM, noisy(coherent(alpha)))).warnings == []


def test_the_test_of_fit_holds_its_level_and_sees_a_small_fault():
    truth = cq.Process(KET.proj().full(), 1, 3)

    def p_values(factor):
        grids = (cq.WignerGrid(RE, IM, noisy(factor * parities(KET), seed=seed)) for seed in range(20))
        return np.array([goodness_of_fit(of_state(grid), truth)[0] for grid in grids])

    right = p_values(1)
    assert 1 <= (right < 0.3).sum() <= 13 and (right < 0.01).sum() <= 1
    assert (p_values(0.93) < 0.01).mean() > 0.9


@pytest.mark.parametrize(("state", "factor"), [(KET, 1), (KET, 0.75), (KET, -1), (qutip.fock(7, 6), 1)])
def test_the_cutoff_follows_the_shape_and_not_the_scale(state, factor):
    experiment = of_state(cq.WignerGrid(RE, IM, noisy(factor * parities(state))), cq.Wigner(1, 0.02))
    assert choose_cutoffs(experiment, 0) == (state.shape[0], 0)


def test_intervals_and_the_bootstrap_have_the_width_of_least_squares():
    """Far from the boundary, with two levels, P(1) is the one slope of a linear regression."""
    vacuum, photon = (parities(qutip.fock(2, n)) for n in (0, 1))
    grid = cq.WignerGrid(RE, IM, 3 - 2 * noisy(0.6 * vacuum + 0.4 * photon))
    exact = of_state(grid, cq.Wigner(-2, 0.04, background=3))
    result, sigma = cq.fit(exact, n_max=1, n_max_in=0, tolerance=0.01), 0.02 / np.linalg.norm(photon - vacuum)
    interval = cq.Profile(exact, result).transition(0, 1)
    assert interval.upper - interval.estimate == pytest.approx(np.sqrt(2 * 2.49) * sigma, rel=0.05)
    spread = cq.bootstrap(exact, result, lambda process: process.transition_table()[0, 1], replicas=32).std()
    assert spread == pytest.approx(sigma, rel=0.3)


def test_the_error_of_the_vacuums_grid_reaches_the_intervals():
    vacuum, photon = (parities(qutip.fock(2, n)).ravel() for n in (0, 1))
    beta, mixture = (RE + 1j * IM[:, None]).ravel(), 0.8 * vacuum + 0.2 * photon
    calibration = noisy(vacuum, 0.1, seed=1)
    detector = cq.Wigner(noise=0.4, vacuum=cq.WignerGrid(beta.real, beta.imag, 3 - 2 * calibration))
    experiment = of_state(cq.WignerGrid(beta.real, beta.imag, 3 - 2 * noisy(mixture, 0.2)), detector)
    result = quiet_fit(experiment, n_max=1, n_max_in=0, tolerance=0.01)
    interval = cq.Profile(experiment, result).transition(0, 1)

    ones = np.ones(len(beta))  # both grids as one regression on P(1), the scale and the background
    design = np.hstack([np.array([photon - vacuum, mixture, ones]) / 0.2, np.array([0 * ones, vacuum, ones]) / 0.1])
    free, held = np.linalg.inv(design @ design.T)[0, 0], 1 / (design[0] @ design[0])
    assert interval.budget.vacuum / interval.budget.statistics == pytest.approx(np.sqrt(free / held - 1), rel=0.2)
    assert cq.bootstrap(experiment, result, lambda p: p.transition_table()[0, 1], replicas=3).std() > 0


def test_the_interval_on_a_fidelity_allows_for_noise_that_leaks_into_empty_levels():
    covered = 0
    for seed in range(3):
        experiment = of_state(cq.WignerGrid(RE, IM, noisy(parities(KET), seed=seed)), cq.Wigner(1, 0.02))
        result = quiet_fit(experiment, n_max=7, n_max_in=0, tolerance=1)
        covered += cq.Profile(experiment, result).overlap([1], KET).upper > 0.999
    assert covered == 3


def test_a_reference_grid_gives_the_amplitude():
    probe = cq.Probe(reference=cq.WignerGrid(RE, IM, noisy(coherent(0.6 - 0.3j))), data=lossy([0.6 - 0.3j])[0].data)
    experiment = cq.Experiment([probe], cq.Wigner(1, 0.02))
    (measured,) = experiment.probes[0].measured
    sigma = 0.02 * np.sqrt(0.26 * 0.25 / (np.pi / 2))  # ∫ (∂ parity / ∂α)² d²β = π/2
    np.testing.assert_allclose(np.sqrt(measured.covariance.diagonal()), sigma, rtol=0.1)
    assert abs(measured.alpha - (0.6 - 0.3j)) < 4 * sigma and experiment.warnings == []


GRID = cq.WignerGrid(RE, IM, noisy(coherent(0)))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cq.Experiment([cq.Probe(alpha=0, data=GRID, trials=1e6)], cq.Wigner()), "may fail"),
        (lambda: cq.simulate("photon-addition", detector=cq.Wigner()), "may fail"),
        (lambda: of_state(GRID, uncertainty=cq.Uncertainty(efficiency=0.01)), "'efficiency' means nothing"),
        (lambda: of_state(GRID, uncertainty=cq.Uncertainty(vacuum_variance=0.01)), "'vacuum_variance' means nothing"),
        (
            lambda: of_state(cq.ParityCounts([0], [1], [1]), cq.Parity(), uncertainty=cq.Uncertainty(background=1)),
            "nothing",
        ),
        (lambda: of_state(cq.WignerGrid(RE, IM, coherent(0), 0.1), cq.Wigner(noise=0.1)), "one of the two"),
        (lambda: of_state(cq.WignerGrid([0, 1], [0, 1], [1, 0])), "too few to estimate"),
        (lambda: cq.Wigner(0), "cannot be 0"),
        (lambda: cq.Wigner(1, vacuum=GRID), "not both"),
        (lambda: cq.Wigner(vacuum=cq.WignerGrid(RE, IM, noisy(0 * coherent(0)))), "no clear peak"),
        (lambda: cq.WignerGrid(RE, IM, coherent(0), 0), "above 0"),
        (lambda: cq.WignerGrid(RE, IM, np.nan * coherent(0)), "no value that is not missing"),
        (lambda: cq.WignerGrid(RE, IM, np.inf * coherent(0)), "non-finite"),
        (lambda: cq.WignerGrid(RE, IM, RE, transpose=True), "Remove it"),
        (lambda: cq.WignerGrid(RE, IM, "text"), "must be numbers"),
    ],
)
def test_what_means_nothing_is_refused(make, words):
    with pytest.raises(cq.InputError, match=words):
        make()
