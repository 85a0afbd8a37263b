import numpy as np
import pytest
import qutip
from problems import random_process

import csqpt_torch as cq


def root_fidelity(first, second):
    first, second = (qutip.Qobj(np.asarray(each) / np.trace(each).real) for each in (first, second))
    return qutip.fidelity(first, second)


@pytest.mark.parametrize("seed", range(4))
def test_process_fidelity_is_qutips_squared(seed):
    first, second = random_process(seed, heralded=True), random_process(seed + 10, rank=3)
    expected = root_fidelity(first.choi.numpy(), second.choi.numpy()) ** 2
    assert cq.process_fidelity(first, second) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_worst_case_is_the_least_over_the_bloch_ball(seed):
    first, second = random_process(seed, rank=3, heralded=True), random_process(seed + 10, heralded=True)
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(1500, 2, 2)) + 1j * rng.normal(size=(1500, 2, 2))
    factors[300:, :, 1] = 0
    states = factors @ factors.conj().swapaxes(1, 2)
    outputs = (np.tensordot(states, each.tensor().numpy(), 2) for each in (first, second))
    least = min(map(root_fidelity, *outputs))
    assert least - 0.01 < cq.worst_case_root_fidelity(first, second) <= least + 1e-7


def test_closed_forms():
    assert cq.worst_case_root_fidelity(cq.channels.phase_shift(0.3).process(4), "identity") == pytest.approx(
        np.cos(0.6)
    )
    weak = cq.channels.photon_addition(1e-6).process(4)
    for fidelity in (cq.process_fidelity, cq.worst_case_root_fidelity):
        assert fidelity(weak, "photon-addition:0.1", n_max_in=3) == pytest.approx(1)
        assert fidelity(cq.channels.photon_subtraction().process(3), "photon-subtraction") == pytest.approx(1)
    assert cq.process_fidelity(weak, "photon-addition") == pytest.approx(10 / 15)  # |4⟩ leaves the space
    swap = cq.channels.beam_splitter(0).process(2)
    assert cq.process_fidelity(swap, "identity", n_max_in=1) == pytest.approx(1 / 9)


def test_misuse():
    with pytest.raises(cq.InputError, match=r"result\.process"):
        cq.process_fidelity(np.eye(4), "identity")
    with pytest.raises(cq.InputError, match="never succeeds"):
        cq.process_fidelity(random_process(0), "photon-subtraction", n_max_in=0)
