"""Most tests try only the cause that they expect. `experiments/grids.py faults` lets all causes compete."""

import numpy as np
import pytest
from drawn_grids import IM, KET, RE, lossy, noisy, of_state, parities
from problems import quiet_fit

import csqpt_torch as cq
from csqpt_torch._analysis.diagnosis.causes.grids import grid_causes


@pytest.fixture
def best_of(monkeypatch):
    def best(names, experiment, **settings):
        def chosen(case):
            return [cause for cause in grid_causes(case) if cause.name in names]

        monkeypatch.setattr("csqpt_torch._analysis.diagnosis.ranking.detector_causes", chosen)
        monkeypatch.setattr("csqpt_torch._analysis.diagnosis.ranking.other_causes", lambda *_: [])
        found = quiet_fit(experiment, n_max=2, tolerance=1, **settings).diagnosis[0]
        assert found.explains and found.cause == names[0]
        return found

    return best


@pytest.mark.parametrize(
    ("values", "noise", "names", "size"),
    [
        (0.8 * parities(KET), 0.02, ["scale", "background", "scale and background"], [0.8]),
        (-40 * parities(KET), 0.8, ["scale"], [-40]),
        (parities(KET) + 0.04, 0.02, ["background"], [0.04]),
        (parities(KET) - 0.01 * np.abs(RE + 1j * IM[:, None]) ** 2, 0.02, ["uneven background"], [0, 0, 0, -0.01]),
        (parities(KET, 1.15 * RE, 1.15 * IM), 0.02, ["displacement scale"], [1.15]),
        (parities(KET, RE / 2**0.5, IM / 2**0.5) / 2, 0.01, ["quadrature axes"], [2**-0.5, 0.5]),
    ],
)
def test_a_faulty_calibration_of_one_grid_is_measured(best_of, values, noise, names, size):
    found = best_of(names, of_state(cq.WignerGrid(RE, IM, noisy(values, noise))), n_max_in=0)
    assert found.size == pytest.approx(size, rel=0.06, abs=0.004)


def test_a_noise_that_is_given_too_low_is_named(best_of):
    experiment = of_state(cq.WignerGrid(RE, IM, noisy(parities(KET))), cq.Wigner(1, 0.012))
    assert best_of(["noise"], experiment, n_max_in=0).size == pytest.approx([0.02], rel=0.1)


def test_a_wrong_centre_is_measured_in_the_axes_own_terms(best_of):
    probes = lossy([0, 0.3], noise=0.04, re=RE - 0.15, im=-(IM + 0.1), phase_sign=-1)
    found = best_of(["centre"], cq.Experiment(probes, cq.Wigner(1)), phase_invariant=True)
    assert found.size == pytest.approx([0.15, -0.1], abs=0.02)


def test_a_transposition_is_named_with_its_remedy(best_of):
    experiment = cq.Experiment(lossy([0.3, 0.3j], np.transpose, noise=0.04), cq.Wigner(1))
    assert "`transpose=True`" in best_of(["transposition"], experiment, phase_invariant=True).remedy
