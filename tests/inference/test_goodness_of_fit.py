"""Small versions of experiments/trust.py."""

import numpy as np
import pytest
import trust

import csqpt_torch as cq
from csqpt_torch._detectors.noise_model import worst_of


@pytest.mark.parametrize("name", trust.CHANNELS)
def test_intervals_cover_the_truth_and_correct_models_pass(name):
    runs = [trust.coverage_run(name, seed, (0, 0.15, 0.3), samples=1500, n_max=3, most=1) for seed in range(10)]
    assert sum(elements[0][1] for _, elements in runs) >= 8
    assert max(elements[0][2] for _, elements in runs) < 0.5
    assert sum(p_value < 0.05 for p_value, _ in runs) <= 1


@pytest.mark.parametrize(("name", "size"), list(zip(trust.FAULTS, (0.06, 0.6, 0.12, 3, 0.08, 0.15), strict=False)))
def test_each_fault_is_caught(name, size, undiagnosed):
    assert trust.fault_run(name, size, seed=0, samples=4000) < 0.01


def test_a_failed_test_is_the_first_warning_and_its_residuals_point_at_the_fault():
    good, bad = (cq.simulate(name, [0, 0.2, 0.4], samples=4000) for name in ("identity", "displacement:0.2j"))
    with pytest.warns(cq.TomographyWarning, match=r"does not fit.*Probe 2.*amplitude of 0\.2\d*\+0\.2\d*j for Probe 2"):
        result = cq.fit(cq.Experiment([good.probes[0], bad.probes[1], good.probes[2]]), n_max=4, phase_invariant=True)
    assert "Model fits: NO" in repr(result)
    highest = max(result.residuals, key=lambda residual: residual.shift)
    assert highest.probe == 1 and highest.setting in ("75°", "105°")


def test_many_probes_with_pure_outputs_raise_no_false_alarm():
    probes = [size * np.exp(1j * k) for size in (0.2, 0.4, 0.6) for k in range(12)]
    assert cq.fit(cq.simulate("kerr", probes, samples=3000), n_max=6, tolerance=2).fit_p_value > 0.05


def test_a_test_that_could_not_be_worked_out_does_not_pass():
    assert worst_of([0.4, 0.01, 0.9]) == pytest.approx(0.03)
    assert worst_of([0.7, 0.9]) == 1
    assert worst_of([float("nan"), 0.9]) == worst_of([0.9, float("nan")]) == 0
