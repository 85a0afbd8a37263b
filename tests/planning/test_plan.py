import numpy as np
import pytest
import trust
from scipy import stats

import csqpt_torch as cq


def test_a_plan_spends_its_budget_and_beats_the_rule_of_thumb():
    plan = cq.plan(2, samples=20_000, runs=1)
    ours, paper = plan.recommended, plan.rule_of_thumb
    assert sum(ours.samples) == sum(paper.samples) == 20_000
    assert stats.poisson.pmf(2, paper.amplitudes[-1] ** 2) == pytest.approx(1 / 20_000, rel=0.02)
    reached = trust.row_errors("attenuation", ours.amplitudes, ours.samples, ours.n_max, seed=0)[2]
    assert max(reached, ours.errors[2]) < 0.1 < paper.errors[2]


def test_a_plan_suits_the_expected_process():
    assert 0 not in cq.plan(2, process="photon-subtraction:0.01", runs=0).recommended.amplitudes
    assert np.abs(np.imag(cq.plan(1, process="squeezing", runs=0).recommended.amplitudes)).max() > 0.3
    with pytest.raises(cq.InputError, match="no physical process"):
        cq.plan(5, process="photon-addition:0.3")
