"""The stages against QuTiP, the slope against differences, the replicas' draws, and the tail of the test."""

import math

import numpy as np
import pytest
import qutip
import torch

import csqpt_torch as cq
from csqpt_torch._core.layout import make_layout
from csqpt_torch._models.adequacy import tail
from csqpt_torch._models.chains.chain import Chain
from csqpt_torch._models.chains.named import fitted_text, named_chain, named_stage
from csqpt_torch._models.objective import Objective
from csqpt_torch._models.problem import ModelProblem
from csqpt_torch._physics.catalog import as_channel
from csqpt_torch._physics.processes import NAMED

NOTHING = torch.zeros(0, dtype=torch.float64)


def chain(text, modes=1):
    return Chain(tuple(map(named_stage, text.split(","))), modes)


def test_unitary_stages_are_qutips():
    n, ket = qutip.num(40), qutip.coherent(4, 0.3 + 0.4j)
    unitary = qutip.displace(40, 0.2 - 0.5j) * (1.3j * n * (n - 1)).expm() * qutip.squeeze(40, 0.2 * np.exp(0.7j))
    output = (-2j * n).expm().full() @ unitary.full()[:, :4] @ ket.full()
    model = chain("squeezing:0.2:0.7,kerr:1.3,displacement:0.2-0.5j,phase-shift:-2")
    found = model.outputs(torch.tensor(ket.proj().full())[None], NOTHING, 6)[0]
    assert found.numpy() == pytest.approx((output @ output.conj().T)[:6, :6], abs=1e-7)


@pytest.mark.parametrize(
    ("text", "modes"),
    [
        *((name, 1) for name in NAMED if name != "beam-splitter"),
        ("photon-addition:0.2,thermal-noise:0.1:0.6,displacement:-0.3j,photon-subtraction,attenuation:0", 1),
        ("kerr:0.4,beam-splitter:0.3:2,attenuation:0.8,photon-subtraction", 2),
    ],
)
def test_every_stage_is_the_named_process(text, modes):
    levels = 4 - modes
    model = chain(text, modes)
    expected = as_channel(fitted_text(model, np.zeros(0))).process(levels, n_max_in=levels - 1).choi
    assert torch.allclose(expected, as_channel(text).process(levels, n_max_in=levels - 1).choi, atol=1e-7)
    assert torch.allclose(model.process(NOTHING, levels, levels + 1).choi, expected, atol=1e-7)


def test_the_slope_is_that_of_the_values():
    data = cq.simulate("photon-addition,attenuation", [0, 0.3 + 0.2j], samples=100, detector=cq.Homodyne(0.8))
    experiment = cq.Experiment(data.probes, data.detector, cq.Uncertainty(0.05, 0.03, 0.02))
    model = named_chain("photon-addition:free,thermal-noise:free:free,displacement:free+freej", experiment)
    problem = ModelProblem(experiment, make_layout(4, 3, 1, False, True, torch.device("cpu")), exact=False)
    objective = Objective(model, problem.rough, centre=np.array([0.5, -1, 0.3]))
    point, direction = np.array([-2, 0.1, 0.8, 0, 0, 0.7, -0.4, 1]), np.random.default_rng(0).normal(size=8)
    for step in 1e-5 * np.array([direction * (np.arange(8) < 5), direction * (np.arange(8) >= 5)]):
        change = (objective.value(point + step) - objective.value(point - step)) / 2
        assert objective.with_gradient(point)[1] @ step == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize("detector", [cq.Homodyne(0.7), cq.Heterodyne(0.7), cq.Parity(), cq.Counting(), cq.Wigner()])
def test_a_replica_has_the_records_settings_and_the_new_states_outcomes(detector):
    settings = {"displacements": [0, 0.4, -0.4j]} if detector.setting == "displacements" else {}
    record = cq.simulate("identity", [0.3], samples=3000, detector=detector, **settings).probes[0].data
    state, rng = qutip.coherent_dm(10, 0.5j).full(), np.random.default_rng(0)
    for given in (record, detector.coarsened(record, 10, 0.1)):
        replica = detector.redrawn(given, state, rng)
        assert replica.events == record.events
        cells = detector.cells(replica, state)
        variance = cells.expected if not isinstance(detector, cq.Wigner) else np.ones_like(cells.expected)
        squares = ((cells.observed - cells.expected) ** 2 / variance.clip(1))[variance >= 1]
        assert squares.sum() < len(squares) + 5 * math.sqrt(2 * len(squares))


@pytest.mark.parametrize(("free", "bounded"), [(1, 0), (0, 3), (0, 200), (50, 50)])
def test_the_tail_keeps_its_level_on_any_cone_and_is_not_idle(free, bounded):
    noise = np.random.default_rng(0).normal(size=(1000, 3, free + bounded))
    noise[..., free:] = noise[..., free:].clip(0)
    p_values = np.array([tail(first, list(others)) for first, *others in (noise**2).sum(axis=-1) / 2])
    assert (p_values < 0.05).mean() <= 0.05 and (p_values < 0.2).mean() > 0.05
