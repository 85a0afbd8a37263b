import numpy as np
import pytest
from drawn_grids import IM, KET, RE, lossy, noisy, of_state, parities
from problems import quiet_fit

import csqpt_torch as cq


@pytest.mark.parametrize(
    ("values", "noise", "cause", "size"),
    [
        (0.8 * parities(KET), 0.02, "scale", [0.8]),
        (-40 * parities(KET), 0.8, "scale", [-40]),
        (parities(KET) + 0.04, 0.02, "background", [0.04]),
        (1.3 * parities(KET) - 0.2, 0.02, "scale and background", [1.3, -0.2]),
        (parities(KET) - 0.01 * np.abs(RE + 1j * IM[:, None]) ** 2, 0.02, "uneven background", [0, 0, 0, -0.01]),
        (parities(KET, 1.15 * RE, 1.15 * IM), 0.02, "displacement scale", [1.15]),
        (parities(KET, RE / 2**0.5, IM / 2**0.5) / 2, 0.01, "quadrature axes", [2**-0.5, 0.5]),
    ],
)
def test_a_faulty_calibration_of_one_grid_is_named(values, noise, cause, size):
    result = quiet_fit(of_state(cq.WignerGrid(RE, IM, noisy(values, noise))), n_max=3, n_max_in=0)
    best = result.diagnosis[0]
    assert (best.cause, best.explains) == (cause, True)
    assert best.size == pytest.approx(size, rel=0.06, abs=0.004)


def test_a_noise_that_is_given_too_low_is_named():
    experiment = of_state(cq.WignerGrid(RE, IM, noisy(parities(KET))), cq.Wigner(1, 0.012))
    best = quiet_fit(experiment, n_max=2, n_max_in=0).diagnosis[0]
    assert (best.cause, best.explains) == ("noise", True) and best.size == pytest.approx([0.02], rel=0.1)


def diagnosis(probes):
    found = quiet_fit(cq.Experiment(probes, cq.Wigner(1)), n_max=3, phase_invariant=True).diagnosis
    return [each for each in found if each.explains]


def test_a_wrong_centre_is_named():
    best = diagnosis(lossy([0, 0.4], noise=0.04, re=RE - 0.15, im=IM + 0.1))[0]
    assert best.cause == "centre" and best.size == pytest.approx([0.15, -0.1], abs=0.02)


def test_a_transposition_is_named_with_its_remedy():
    found = {each.cause: each for each in diagnosis(lossy([0.4, 0.4j, -0.3], np.transpose, noise=0.04))}
    assert "`transpose=True`" in found["transposition"].remedy
    assert diagnosis(lossy([0.4, 0.4j, -0.3], np.transpose, noise=0.04, transpose=True)) == []
