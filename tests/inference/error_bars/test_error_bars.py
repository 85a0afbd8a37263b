import cvxpy
import numpy as np
import pytest
import torch
from literal import Literal, cvxpy_problem
from problems import QUBIT_KETS, histogrammed, quiet_fit, random_process
from scipy import optimize, special, stats

import csqpt_torch as cq
from csqpt_torch._core.certificate import physical_bound
from csqpt_torch._core.layout import make_layout

pytestmark = pytest.mark.usefixtures("undiagnosed")
COUNTER = cq.Povm([np.diag([1, 0]), np.diag([0, 1])])


def coin(ones, zeros):
    experiment = cq.Experiment([cq.Probe(ket=[1], data=cq.PovmCounts([zeros, ones]))], COUNTER)
    return experiment, cq.fit(experiment, phase_invariant=True, tolerance=1e-3)


@pytest.mark.parametrize(("ones", "zeros", "confidence"), [(30, 170, 0.95), (3, 9997, 0.68), (0, 500, 0.95)])
def test_a_binomial_interval(ones, zeros, confidence):
    def excess(p):
        drop = special.rel_entr([ones, zeros], (ones + zeros) * np.array([p, 1 - p])).sum()
        return drop - stats.chi2.ppf(confidence, 1.5) / 2

    best = ones / (ones + zeros)
    lower, upper = optimize.brentq(excess, 1e-12, best) if ones else 0, optimize.brentq(excess, best, 1 - 1e-12)
    found = cq.Profile(*coin(ones, zeros), confidence=confidence).transition(0, 1)
    assert lower - 0.05 * (upper - lower) <= found.lower <= lower
    assert upper <= found.upper <= upper + 0.05 * (upper - lower)


@pytest.mark.parametrize("heralded", [False, True])
def test_intervals_enclose_cvxpys_closely(heralded):
    experiment = histogrammed(cq.simulate(random_process(2, heralded=heralded), QUBIT_KETS, samples=500))
    result = quiet_fit(experiment, n_max=2, n_max_in=1, tolerance=1e-4, intervals=True)
    literal, profile = Literal(experiment, 2, False, n_max_in=1), cq.Profile(experiment, result)
    operator, likelihood, constraints = cvxpy_problem(literal)
    size, state, ket = literal.outputs, np.array([0.6, 0.8j]), np.array([0.6j, 0, 0.8])
    wide = np.kron(state.conj(), np.pad(ket, (0, size - 3)))
    table = (result.intervals.lower[1, 1], result.process.transition_table()[1, 1], result.intervals.upper[1, 1])

    def end(sign, function, freedom):
        level = result.log_likelihood - stats.chi2.ppf(0.95, freedom) / 2
        region = [*constraints, likelihood * literal.counts.sum() >= level]
        return sign * cvxpy.Problem(cvxpy.Maximize(sign * function), region).solve("CLARABEL")

    for inputs, mixed, least, found, function in (
        (1, 1 / 3, 0, table, cvxpy.real(operator[size + 1, size + 1])),
        (2, 0, -1, profile.element(0, 1, 2, 1, part="imag"), cvxpy.imag(operator[2, size + 1])),
        (1, 1 / 3, 0, profile.overlap(state, ket), cvxpy.real(wide.conj() @ operator @ wide)),
    ):
        # An end gains 0.3 degrees for each output level, unless it plainly faces the wholly mixed process.
        above = 0 if heralded else (found[1] - mixed) / (1 - least)
        low, high = (end(s, function, inputs * (1.5 + 0.3 * 3 * (s * above > -0.25))) for s in (-1, 1))
        if low - least < 0.2 * (high - low):  # an end this near its limit moves out to it
            low = least
        assert low - 0.03 * (high - low) <= found[0] <= low + 1e-4 < found[1]
        assert found[1] < high - 1e-4 <= found[2] <= high + 0.03 * (high - low)


@pytest.mark.parametrize("seed", [100, 101])
def test_with_no_symmetry_a_perfect_box_is_not_called_imperfect(seed):
    rng, probes = np.random.default_rng(seed), []
    for alpha in (0, 0.4, 0.4j, -0.3 - 0.3j, 0.2 - 0.3j):
        phase = rng.uniform(0, 2 * np.pi, 2000)
        mean = np.sqrt(2) * (alpha * np.exp(1j * (0.7 - phase))).real
        probes.append(cq.Probe(alpha=alpha, data=cq.HomodyneSamples(phase, rng.normal(mean, 0.5**0.5))))
    experiment = cq.Experiment(probes)
    result = quiet_fit(experiment, n_max=4, keep=1, intervals=True)
    profile = cq.Profile(experiment, result)
    assert result.intervals.upper[0, 0] == result.intervals.upper[1, 1] == 1
    assert result.intervals.lower[0, 1] == 0 and result.intervals.lower[0, 0] > 0.95
    by_name, by_numbers = profile.overlap("fock:1", "fock:1"), profile.overlap([0, 1], [0, 1])
    for found in (by_name, by_numbers, profile.process_overlap("phase-shift:0.7", n_max_in=1)):
        assert 0.7 < found.lower < found.estimate < 1 and found.upper == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("phase_invariant", [False, True])
def test_the_physical_limits_of_a_probability_a_coherence_and_a_fidelity(phase_invariant):
    layout = make_layout(3, 3, 1, phase_invariant, False, torch.device("cpu"))
    one, two = np.eye(16)[[5, 10]]  # |1⟩|1⟩ and |2⟩|2⟩
    unitary = np.diag(np.exp(0.4j * np.arange(4) ** 2)).ravel() / 4
    coherence = 0.5j * (np.outer(one, two) - np.outer(two, one))
    matrices = (np.outer(one, one), coherence, np.outer(unitary, unitary.conj()))
    weights = torch.stack([layout.from_dense(torch.tensor(each, dtype=torch.complex128)) for each in matrices])
    np.testing.assert_allclose(physical_bound(layout, weights), [1, 1, 1], atol=1e-12)
    np.testing.assert_allclose(physical_bound(layout, -weights), [0, 1, 0], atol=1e-12)


@pytest.fixture(scope="module")
def faint():
    experiment = cq.simulate("attenuation:0.7,phase-shift:0.5", [0, 0.15, 0.3], samples=20_000)
    return experiment, cq.fit(experiment, n_max=4, phase_invariant=True, intervals=True)


def test_the_table_is_wide_where_the_data_say_nothing(faint):
    _, result = faint
    lower, upper, table = result.intervals.lower, result.intervals.upper, result.process.transition_table().numpy()
    assert (lower <= table + 1e-3).all() and (table <= upper + 1e-3).all()
    assert (lower[4] == 0).all() and (upper[4] > 0.97).all()
    assert result.trusted_n_max == np.argmax((upper - lower).max(axis=1) >= 0.2) - 1 == 1
    assert [result.intervals.trusted_n_max(width) for width in (1e-9, 1.1)] == [-1, 4]
    assert repr(result).startswith("Trusted:    up to 1 input photon,")


def test_overlap_with_a_pure_target_and_an_element_that_the_symmetry_forbids(faint):
    profile = cq.Profile(*faint)
    found = profile.process_overlap("phase-shift:0.5", n_max_in=1)
    assert found.lower < (1 + 0.7**0.5) ** 2 / 4 < found.upper < found.lower + 0.15
    assert found.estimate == pytest.approx(cq.process_fidelity(faint[1].process, "phase-shift:0.5", n_max_in=1))
    assert profile.element(0, 1, 0, 0) == (0, 0, 0)
    with pytest.raises(cq.InputError, match="one Kraus operator"):
        profile.process_overlap("attenuation", n_max_in=1)


def test_heralded_widths_are_relative_to_the_success_probability():
    experiment = cq.simulate("photon-addition:1e-5", [0, 0.2, 0.4], samples=10_000)
    result = cq.fit(experiment, n_max=5, keep=3, phase_invariant=True, intervals=True, rescale=100)
    assert result.intervals.upper.shape == (4, 4) and result.intervals.upper.max() < 0.2
    assert result.intervals.lower[0, 1] < 1e-5 < result.intervals.upper[0, 1] < 1.03e-5
    assert result.trusted_n_max == 1
    assert cq.Profile(experiment, result).transition(0, 1).upper == pytest.approx(
        result.intervals.upper[0, 1], rel=1e-3
    )


def test_an_interval_that_the_cap_of_rescale_cuts_short_is_warned_of():
    experiment = cq.simulate("photon-addition:0.1", [0, 0.2, 0.4], samples=5000)
    with pytest.warns(cq.TomographyWarning, match="input 2 ends at that cap"):
        result = cq.fit(experiment, n_max=5, n_max_in=4, keep=3, phase_invariant=True, rescale=4, intervals=True)
    assert result.intervals.upper[2, 3] == pytest.approx(0.25)  # the truth is 0.3


def test_a_result_of_other_data_is_refused(faint):
    with pytest.raises(cq.InputError, match="not fitted to this experiment"):
        cq.Profile(cq.simulate("attenuation:0.7,phase-shift:0.5", [0, 0.15, 0.3], samples=20_000, seed=1), faint[1])


def test_the_bootstrap_has_the_binomial_spread():
    values = cq.bootstrap(*coin(300, 700), lambda process: process.transition_table()[0, 1], replicas=200)
    assert values.mean() == pytest.approx(0.3, abs=0.004)
    assert values.std() == pytest.approx((0.3 * 0.7 / 1000) ** 0.5, rel=0.15)


def test_replicas_depend_on_the_seed_and_not_on_the_batch(monkeypatch):
    experiment = cq.simulate("photon-addition", [0, 0.1, 0.2], samples=400)
    result = cq.fit(experiment, n_max=3, phase_invariant=True)

    def draw(seed):
        return cq.bootstrap(experiment, result, lambda process: process.transition_table()[0], replicas=4, seed=seed)

    batched = draw(0)
    monkeypatch.setattr("csqpt_torch._core.batch._MOST", {"cpu": 1})
    np.testing.assert_allclose(draw(0), batched, atol=1e-7)
    assert batched.shape == (4, 4) and np.abs(draw(1) - batched).max() > 1e-3
