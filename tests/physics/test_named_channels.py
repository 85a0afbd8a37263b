"""Each named channel against QuTiP in a much larger space."""

import math

import numpy as np
import pytest
import qutip

import csqpt_torch as cq
from csqpt_torch import channels
from csqpt_torch._physics.catalog import as_channel
from csqpt_torch._physics.processes import NAMED
from csqpt_torch._support import limits as _limits

LEVELS = 50
A, N = qutip.destroy(LEVELS), qutip.num(LEVELS)
RHO = qutip.rand_dm(4, density=1, seed=5).full()
PADDED = np.pad(RHO, (0, LEVELS - 4))
OPERATORS = {
    "identity": qutip.qeye(LEVELS),
    "photon-addition:0.2": math.sqrt(0.2) * A.dag(),
    "photon_subtraction:0.2": math.sqrt(0.2) * A,
    "phase-shift:0.7": (0.7j * N).expm(),
    "displacement:0.4-0.9j": qutip.displace(LEVELS, 0.4 - 0.9j),
    "squeezing:0.4:1.1": qutip.squeeze(LEVELS, 0.4 * np.exp(1.1j)),
    "kerr:0.3": (0.3j * A.dag() ** 2 * A**2).expm(),
}


def coherent(alpha, levels=12):
    return qutip.coherent(levels, alpha, method="analytic")


@pytest.mark.parametrize("name", OPERATORS)
def test_channels_with_one_operator(name):
    operator = OPERATORS[name].full()
    expected = (operator @ PADDED @ operator.conj().T)[:7, :7]
    np.testing.assert_allclose(as_channel(name).process(6, n_max_in=3).apply(RHO), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "photons", "transmission"),
    [("attenuation:0.6", 0, 0.6), ("thermal-noise:0.2:0.7", 0.2, 0.7), ("thermal-noise:0.15", 0.15, 1)],
)
def test_noisy_channels_follow_the_master_equation(name, photons, transmission):
    damping = -math.log(transmission)
    heating = photons * (damping / (1 - transmission) if damping else 1)
    a = qutip.destroy(22)
    jumps = [math.sqrt(damping + heating) * a, math.sqrt(heating) * a.dag()]
    start = qutip.Qobj(PADDED[:22, :22])
    expected = qutip.mesolve(0 * a, start, [0, 1], jumps, options={"atol": 1e-11, "rtol": 1e-10}).states[-1].full()
    np.testing.assert_allclose(as_channel(name).process(6, n_max_in=3).apply(RHO), expected[:7, :7], atol=1e-7)


def test_stages_act_from_left_to_right():
    expected = coherent(0.5 * 1j * (0.3 + 0.4)).proj().full()
    chain = channels.displacement(0.4).then(channels.phase_shift(math.pi / 2)).then(channels.attenuation(0.25))
    for channel in (chain, as_channel(f"displacement:0.4, phase-shift:{math.pi / 2}, attenuation:0.25")):
        np.testing.assert_allclose(channel.process(11).apply(coherent(0.3)), expected, atol=1e-9)


def test_no_truncation_happens_between_stages():
    there_and_back = as_channel("displacement:3j,squeezing:0.3,squeezing:-0.3,displacement:-3j")
    np.testing.assert_allclose(there_and_back.process(3).apply(RHO), RHO, atol=1e-9)


def test_beam_splitter_moves_amplitudes_as_documented():
    t, r, first, second = math.sqrt(0.7), math.sqrt(0.3) * np.exp(0.4j), 0.2 + 0.1j, -0.15j
    output = channels.beam_splitter(0.7, 0.4).process(4).apply(qutip.tensor(coherent(first, 5), coherent(second, 5)))
    expected = qutip.tensor(coherent(t * first - r.conjugate() * second, 5), coherent(r * first + t * second, 5))
    np.testing.assert_allclose(output, expected.proj().full(), atol=2e-4)


def test_hong_ou_mandel_and_its_lossy_form():
    np.testing.assert_allclose(
        channels.beam_splitter().process(2).transition_table()[4], [0, 0, 0.5, 0, 0, 0, 0.5, 0, 0], atol=1e-12
    )
    lossy = as_channel("beam-splitter,attenuation:0.8").process(2).transition_table()[4]
    np.testing.assert_allclose(lossy, [0.04, 0.16, 0.32, 0.16, 0, 0, 0.32, 0, 0], atol=1e-12)


def test_a_one_mode_channel_acts_on_each_of_two_modes():
    channel = as_channel("attenuation:0.6,displacement:0.1j")
    one, first, second = channel.process(2), np.array([1, 2j, 0.5]), np.array([0.3, 1, -1j])
    output = channel.process(2, modes=2).apply(np.kron(first, second))
    np.testing.assert_allclose(output, np.kron(one.apply(first), one.apply(second)), atol=1e-10)


def test_own_operators_compose_and_refuse_inputs_that_they_do_not_cover():
    operator = np.array([[0.6, 0], [0, 0.5j], [0.8j, 0]])
    channel = channels.kraus([operator]).then(channels.phase_shift(0.3))
    total = np.diag(np.exp(0.3j * np.arange(3))) @ operator
    np.testing.assert_allclose(channel.process(2, n_max_in=1).choi, np.outer(total.T, total.T.conj()), atol=1e-12)
    with pytest.raises(cq.InputError, match="inputs up to 1 photons"):
        channel.process(2)


def test_a_saved_process_is_a_channel_but_a_name_wins_over_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved = channels.kerr(0.4).process(3)
    saved.save("identity/process.npz")
    np.testing.assert_allclose(as_channel("./identity").process(3).choi, saved.choi, atol=1e-12)
    np.testing.assert_allclose(as_channel("identity").process(3).apply(RHO), RHO, atol=1e-12)


@pytest.mark.parametrize("name", NAMED)
def test_a_channel_can_be_rebuilt_from_its_name(name):
    channel = NAMED[name].build()
    np.testing.assert_array_equal(as_channel(channel.name).process(1).choi, channel.process(1).choi)


def test_a_long_chain_is_not_taken_for_a_file_name():
    chain = as_channel(",".join(["attenuation:0.99"] * 30))
    assert chain.process(1).transition_table()[1, 1] == pytest.approx(0.99**30)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: as_channel("atenuation"), "Did you mean 'attenuation'"),
        (lambda: as_channel(""), "Unknown process"),
        (lambda: as_channel("attenuation:1.2"), r"transmission .* \[0, 1\]"),
        (lambda: as_channel("attenuation:half"), "Write attenuation:transmission"),
        (lambda: as_channel("kerr:1:2"), "Write kerr:strength"),
        (lambda: as_channel("kerr:nan"), "finite"),
        (lambda: as_channel("missing.npz"), "does not exist"),
        (lambda: as_channel([np.eye(2)]), "channels.kraus"),
        (lambda: channels.displacement([1, 2]), "one complex amplitude"),
        (lambda: channels.displacement(50), "photon units"),
        (lambda: channels.squeezing(3).process(1), "weaker"),
        (lambda: channels.kraus([np.zeros((2, 2))]), "never succeeds"),
        (lambda: channels.identity().process(61), "n_max"),
        (lambda: channels.identity().then("kerr"), "takes a channel"),
        (lambda: channels.beam_splitter().process(2, modes=1), "two modes"),
    ],
)
def test_bad_channels_are_refused(build, message):
    with pytest.raises(cq.InputError, match=message):
        build()


def test_a_channel_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(_limits, "total_memory", lambda device=None: 1e8)
    with pytest.raises(cq.InputError, match=r"GB of memory.*Lower the cut-off"):
        channels.thermal_noise(0.5).process(7, modes=2)
