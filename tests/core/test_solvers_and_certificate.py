import cvxpy
import numpy as np
import pytest
import torch
from literal import Literal, cvxpy_problem
from problems import AMPLITUDES, QUBIT_KETS, TWISTED, assert_physical, histogrammed, quiet_fit, random_process

import csqpt_torch as cq
from csqpt_torch._cli.main import main
from csqpt_torch._core.certificate import simple_gap, tight_gap
from csqpt_torch._core.layout import make_layout
from csqpt_torch._core.solvers import METHODS
from csqpt_torch._core.solvers.base import Options, make_solver
from csqpt_torch._experiment.problem import Problem
from csqpt_torch._physics.catalog import as_channel
from csqpt_torch._support.machine.devices import Ranks

pytestmark = pytest.mark.usefixtures("undiagnosed")
PAIRS = [(0, 0), (0.3, 0), (0, 0.3), (0.2, 0.2j), (0.25, -0.2), (0.2j, 0.3)]
PROBLEMS = {
    "no symmetry": lambda: (cq.simulate(random_process(1), QUBIT_KETS, samples=200), {"n_max": 2, "n_max_in": 1}),
    "heralded": lambda: (
        cq.simulate("photon-addition,kerr", AMPLITUDES, samples=300, detector=cq.Homodyne(0.7)),
        {"n_max": 3, "n_max_in": 2, "phase_invariant": True},
    ),
    "parity": lambda: (cq.simulate(TWISTED, AMPLITUDES, samples=600, detector=cq.Parity()), {"n_max": 2}),
    "two modes": lambda: (
        cq.simulate("beam-splitter:0.3:1", PAIRS, samples=150),
        {"n_max": 1, "phase_invariant": True},
    ),
}


def test_the_command_offers_every_solver(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    assert ", ".join(METHODS) in " ".join(capsys.readouterr().out.split()).replace("- ", "-")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_all_solvers_agree_on_the_optimum_with_no_tensor_on_the_default_device(problem, method):
    experiment, settings = PROBLEMS[problem]()
    best = quiet_fit(experiment, **settings, method="newton", tolerance=1e-6)
    with torch.device("meta"):
        result = quiet_fit(experiment, **settings, method=method, tolerance=0.05, device="cpu")
    assert best.converged and result.converged
    assert -1e-6 <= best.log_likelihood - result.log_likelihood <= result.gap <= 0.05
    assert_physical(result)


def test_the_rest_of_the_library_makes_no_tensor_on_the_default_device():
    with torch.device("meta"):
        experiment = cq.simulate("photon-addition", [0, 0.1, 0.2], samples=15_000)
        result = cq.fit(experiment, phase_invariant=True, exact=True, keep=1, intervals=True, target="photon-addition")
        values = cq.bootstrap(experiment, result, lambda process: process.transition_table()[0, 1], replicas=1)
        assert cq.ChoiModel(3, heralded=True).step(experiment) < result.log_likelihood
    assert result.converged and result.trusted_n_max >= 0
    assert values[0] == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize("seed", range(16))
def test_the_claimed_gap_is_never_below_the_true_shortfall(seed):
    rng = np.random.default_rng(seed)
    heralded, invariant = bool(seed % 2), bool(seed // 2 % 2)
    n_max_in, n_max = rng.integers(1, 3), rng.integers(1, 4)
    truth = random_process(seed, n_max_in + 1, n_max + 1, rng.integers(2, 4), heralded)
    kets = list(rng.normal(size=(rng.integers(2, 7), n_max_in + 1, 2)) @ [1, 1j])
    detector = cq.Homodyne(rng.uniform(0.4, 1))
    experiment = cq.simulate(truth, kets, samples=int(10 ** rng.uniform(1, 3)), detector=detector, seed=seed)
    settings = {"n_max": n_max, "n_max_in": n_max_in, "phase_invariant": invariant}
    literal = Literal(experiment, n_max, invariant, n_max_in)
    best = quiet_fit(experiment, **settings, method="newton", tolerance=1e-7)
    assert_physical(best)
    top = literal.log_likelihood(literal.with_failure(best.process.choi))
    for method in METHODS:
        result = quiet_fit(experiment, **settings, method=method, tolerance=1e-4, max_iterations=rng.integers(1, 90))
        reached = literal.log_likelihood(literal.with_failure(result.process.choi))
        assert reached == pytest.approx(result.log_likelihood, abs=1e-7)
        assert top - reached <= result.gap + 1e-9
        assert (result.history[:, 2] + result.history[:, 3] >= top - 1e-9).all()
        assert_physical(result)


@pytest.mark.parametrize(("heralded", "invariant"), [(False, False), (True, True)])
def test_cvxpy_finds_the_same_optimum(heralded, invariant):
    truth = random_process(5, heralded=heralded)
    experiment = histogrammed(cq.simulate(truth, QUBIT_KETS, samples=400, detector=cq.Homodyne(0.8)))
    literal = Literal(experiment, 2, invariant, n_max_in=1)
    _, likelihood, constraints = cvxpy_problem(literal)
    top = cvxpy.Problem(cvxpy.Maximize(likelihood), constraints).solve(solver="CLARABEL") * literal.counts.sum()
    result = quiet_fit(experiment, n_max=2, n_max_in=1, phase_invariant=invariant, tolerance=1e-3)
    assert result.log_likelihood == pytest.approx(top, abs=3e-3)


def test_the_tight_certificate_beats_the_simple_one():
    experiment = cq.simulate("photon-addition:1e-3", [0, 0.3, 0.6], samples=2000)
    layout = make_layout(5, 5, 1, True, True, torch.device("cpu"))
    likelihood = Problem(experiment, layout).likelihood()
    solver = make_solver("rer", likelihood, Options(0.1))
    point = [solver.step() for _ in range(60)][-1]
    top = quiet_fit(experiment, n_max=5, phase_invariant=True, method="newton", tolerance=1e-3).log_likelihood
    assert top - point.log_likelihood <= tight_gap(likelihood, point) < simple_gap(layout, point) / 3


@pytest.mark.parametrize("method", ["rer", "newton"])
@pytest.mark.parametrize(("process", "n_max"), [("photon-addition:1e-6", 6), ("attenuation", 10)])
def test_rare_events_and_generous_cutoffs_certify(process, n_max, method):
    result = cq.fit(
        cq.simulate(process, [0, 0.25, 0.5], samples=20_000), n_max=n_max, phase_invariant=True, method=method
    )
    truth = as_channel(process).process(n_max).transition_table()
    assert result.converged
    assert_physical(result)
    np.testing.assert_allclose(result.process.transition_table()[:2], truth[:2], atol=0.06 * truth[:2].max())


def test_rare_events_certify_with_no_symmetry_and_inputs_that_no_probe_reaches():
    experiment = cq.simulate("photon-subtraction:1e-6", [0.2, 0.5j, -0.4 + 0.3j, 0.8], samples=2000)
    result = quiet_fit(experiment, n_max=5, max_iterations=1500)
    assert result.converged
    assert_physical(result)


def test_the_default_bins_stay_near_the_unbinned_optimum():
    experiment = cq.simulate("photon-addition,kerr", [0, 0.3j, 0.6], samples=30_000)
    settings = {"n_max": 6, "phase_invariant": True}
    binned, exact = cq.fit(experiment, **settings), cq.fit(experiment, **settings, exact=True)
    top = cq.fit(experiment, **settings, exact=True, method="newton", tolerance=1e-3)
    assert (binned.binned, exact.binned, top.binned) == (True, False, False)
    assert -1e-3 <= top.log_likelihood - exact.log_likelihood <= exact.gap <= 0.1
    assert 0 < top.log_likelihood - binned.log_likelihood < 1
    early = quiet_fit(experiment, **settings, exact=True, max_iterations=20)
    assert not early.binned and early.gap >= top.log_likelihood - early.log_likelihood > 0.1


def test_a_tolerance_below_rounding_ends_as_stalled_with_the_best_point():
    experiment, settings = PROBLEMS["no symmetry"]()
    result = quiet_fit(experiment, **settings, method="newton", tolerance=1e-16)
    assert result.stop_reason in ("stalled", "max_iterations") and not result.converged and result.gap < 1e-5
    assert_physical(result)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_cuda_agrees_with_the_cpu(problem, method):
    experiment, settings = PROBLEMS[problem]()
    cpu, cuda = (
        quiet_fit(experiment, **settings, method=method, intervals=method == "newton", device=device)
        for device in ("cpu", "cuda")
    )
    assert cuda.converged and cuda.log_likelihood == pytest.approx(cpu.log_likelihood, abs=0.1)
    assert_physical(cuda)
    if method == "newton":
        np.testing.assert_allclose(cuda.intervals.upper, cpu.intervals.upper, atol=0.03)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_shares_add_up_and_a_step_exchanges_only_the_output_states(problem):
    experiment, settings = PROBLEMS[problem]()
    layout = make_layout(settings["n_max"], 1, experiment.modes, False, experiment.heralded, torch.device("cpu"))
    sent = []
    for ranks in (Ranks(0, 1, sent.append), *(Ranks(rank, 7, sent.append) for rank in range(7))):
        Problem(experiment, layout).likelihood(ranks=ranks).at(layout.unbiased_factor())
    torch.testing.assert_close(sum(sent[1:]), sent[0])
    assert [tensor.nbytes for tensor in sent] == [8 * (len(experiment.probes) * layout.dim_out**2 + 1)] * 8
