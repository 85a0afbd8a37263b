"""Most tests try only the cause that they expect. `experiments/grids.py faults` lets all causes compete."""

import h5py
import numpy as np
import pytest
import torch
from drawn_grids import IM, KET, RE, lossy, noisy, of_state, parities
from faulty_lab import FockGrid
from outside_data import DATA, needs_outside_data
from problems import quiet_fit

import csqpt_torch as cq
from csqpt_torch._core.layout import make_layout
from csqpt_torch._detectors.grids.parameters import SCALE_BY_TRACE
from csqpt_torch._inference.diagnosis.cause import Case, Miscalibration
from csqpt_torch._inference.diagnosis.ranking import detector_causes
from csqpt_torch._inference.diagnosis.refit import Refit
from csqpt_torch._inference.diagnosis.variant import Variant


@pytest.fixture
def best_of(monkeypatch):
    def best(names, experiment, **settings):
        def chosen(case):
            return [cause for cause in detector_causes(case) if cause.name in names]

        monkeypatch.setattr("csqpt_torch._inference.diagnosis.ranking.detector_causes", chosen)
        monkeypatch.setattr("csqpt_torch._inference.diagnosis.ranking.other_causes", lambda *_: [])
        found = quiet_fit(experiment, **{"n_max": 2, "tolerance": 1, **settings}).diagnosis[0]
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


@pytest.mark.parametrize("scale", [0.72, 1.3])
def test_the_best_scale_is_found_beyond_nearer_optima_and_gains_what_was_promised(best_of, scale):
    script, settings = FockGrid(5, scale, points=31).script(0), {"n_max": 9, "n_max_in": 0}
    found = best_of(["displacement scale"], script.experiment(), **settings)
    assert found.size == pytest.approx([scale], rel=0.01)
    before, after = (quiet_fit(each.experiment(), **settings) for each in (script, script.following(found.remedy)))
    assert after.log_likelihood - before.log_likelihood == pytest.approx(found.gain, rel=0.03)


def test_the_best_centre_is_found_beyond_nearer_optima(best_of):
    experiment = FockGrid(3, centre=-0.7 + 0.5j, points=21).script(0).experiment()
    found = best_of(["centre"], experiment, n_max=4, n_max_in=0, phase_invariant=True)
    assert found.size == pytest.approx([-0.7, 0.5], abs=0.02)


def test_a_larger_full_scale_is_believed_where_the_state_reaches_the_edge(best_of):
    experiment = FockGrid(7, full_scale=1.3, points=31).script(0).experiment()
    assert best_of(["scale"], experiment, n_max=7, n_max_in=0).size == pytest.approx([1.3], rel=0.04)


def test_the_integral_measures_a_full_scale_but_not_a_background():
    def causes(values):
        layout = make_layout(2, 0, 1, False, False, torch.device("cpu"))
        model = Variant(of_state(cq.WignerGrid(RE, IM, noisy(values, 0.005))), layout)
        case = Case(model, Refit.cold(model))
        return [Miscalibration(case, each) for each in SCALE_BY_TRACE.variants(case.setup)]

    (faint,) = causes(0.7 * parities(KET))
    assert faint.advice(np.zeros(0)).size == pytest.approx([0.7], abs=0.03) and faint.further_evidence(0) > 10
    assert causes(parities(KET)) == causes(parities(KET) - 0.03) == []


@needs_outside_data
def test_the_scale_of_a_measured_state_of_seven_photons(best_of):
    with h5py.File(DATA / "cavity" / "fock7_raw.h5") as file:
        re, im, signal = file["x_disp"][:], file["y_disp"][:], file["Q"][:, :, 0] - file["Q"][:, :, 1]
    grid = cq.WignerGrid(re, im, signal, displacement_scale=1.5)
    experiment = of_state(grid, cq.Wigner(7.5668e-05, background=-3.637e-07))
    found = best_of(["displacement scale"], experiment, n_max=20, n_max_in=0)
    assert found.size == pytest.approx([1.305], abs=0.005) and found.gain == pytest.approx(3700, rel=0.02)
