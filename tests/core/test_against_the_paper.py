import itertools

import numpy as np
import pytest
from literal import Literal
from problems import AMPLITUDES, TWISTED, assert_physical, histogrammed, quiet_fit

import csqpt_torch as cq

pytestmark = pytest.mark.usefixtures("undiagnosed")


def small(heralded, efficiency, binned=False, samples=80):
    process = TWISTED + ",displacement:0.1j" + ",photon-addition:0.2" * heralded
    probes = [*AMPLITUDES[2:], [1, 0.5j, -0.3]]
    experiment = cq.simulate(process, probes, samples=samples, detector=cq.Homodyne(efficiency), seed=3)
    return histogrammed(experiment) if binned else experiment


@pytest.mark.parametrize("dilution", [1.0, 0.6])
@pytest.mark.parametrize(
    ("heralded", "efficiency", "invariant", "binned"),
    list(itertools.product([False, True], [1.0, 0.65], [False, True], [False, True])),
)
def test_the_factored_step_is_the_papers(heralded, efficiency, invariant, binned, dilution):
    experiment = small(heralded, efficiency, binned)
    literal = Literal(experiment, 3, invariant, n_max_in=2)
    model = cq.ChoiModel(3, n_max_in=2, phase_invariant=invariant, heralded=heralded)
    operator = literal.start()
    for _ in range(5):
        assert model.step(experiment, dilution) == pytest.approx(literal.log_likelihood(operator), abs=1e-9)
        operator = literal.step(operator, dilution)
        np.testing.assert_allclose(model.choi.detach(), literal.without_failure(operator), atol=1e-10, rtol=0)
    assert np.abs(operator.imag).max() > 1e-3


@pytest.mark.parametrize("heralded", [False, True])
def test_rer_plain_follows_the_same_path(heralded):
    experiment = small(heralded, 0.8)
    literal = Literal(experiment, 2, False)
    operator = literal.start()
    for _ in range(6):
        operator = literal.step(operator, 0.9)
    result = quiet_fit(experiment, n_max=2, method="rer-plain", dilution=0.9, max_iterations=7)
    np.testing.assert_allclose(result.process.choi, literal.without_failure(operator), atol=1e-10, rtol=0)
    assert (result.converged, result.stop_reason, result.iterations) == (False, "max_iterations", 7)
    assert "did not converge" in result.warnings[0]


def test_every_dilution_reaches_the_optimum():
    experiment = histogrammed(small(True, 0.8, samples=500))
    best = quiet_fit(experiment, n_max=2, phase_invariant=True, method="newton", tolerance=1e-5)
    steps = {}
    for dilution in (0.3, 1.0, "optimal", "adaptive"):
        result = quiet_fit(experiment, n_max=2, phase_invariant=True, method="rer-plain", dilution=dilution)
        assert result.converged
        assert 0 <= best.log_likelihood + 1e-5 - result.log_likelihood <= 0.1
        assert_physical(result)
        steps[dilution] = result.iterations
    assert steps["optimal"] < steps[0.3]


def test_rescaling_is_undone_and_a_binding_cap_is_named():
    experiment = cq.simulate("photon-addition:1e-4", [0, 0.2, 0.4], samples=5000)
    plain, scaled, capped = (quiet_fit(experiment, n_max=5, phase_invariant=True, rescale=r) for r in (1, 500, 7000))
    assert -0.1 <= plain.log_likelihood - scaled.log_likelihood < 2  # the cap limits only rows that fit noise
    assert scaled.process.transition_table()[0, 1] == pytest.approx(1e-4, rel=0.05)
    literal = Literal(experiment, 5, True)
    assert scaled.log_likelihood == pytest.approx(
        literal.log_likelihood(literal.with_failure(scaled.process.choi)), abs=1e-4
    )
    assert any("caps the success" in warning for warning in capped.warnings)
    assert not plain.warnings
