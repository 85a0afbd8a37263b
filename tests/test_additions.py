"""The recipes of docs/architecture.md: a parameter, a process and a solver are each declared once, and then work."""

import dataclasses
import math
import sys
import types

import numpy as np
import pytest
import torch
from problems import AMPLITUDES, TWISTED, quiet_fit, random_process

import csqpt_torch as cq
from csqpt_torch._core.layout import make_layout
from csqpt_torch._core.solvers import METHODS, Method
from csqpt_torch._core.solvers.base import Solver
from csqpt_torch._core.solvers.start import starting_factor
from csqpt_torch._core.update import diluted_update
from csqpt_torch._detectors.calibration import EFFICIENCIES, Advice, Change, DetectorParameter, Prior, with_settings
from csqpt_torch._experiment.problem import Problem
from csqpt_torch._physics.channel import Channel, Stage
from csqpt_torch._physics.parameter import Parameter, either_way
from csqpt_torch._physics.processes import NAMED, _named

ERROR = 0.01


class FalseOdd(DetectorParameter):
    """The chance that an even parity reads as odd."""

    def effect(self, setup, sizes):
        even, odd = np.broadcast_to(setup.detector.readout_error, 2)
        return Change(with_settings(setup.detector, readout_error=(even + sizes[0], odd)))

    def advice(self, setup, sizes, precision):
        return Advice("false odd readings", sizes.tolist(), "measure them")

    def priors(self, detector, uncertainty, modes):
        yield Prior(EFFICIENCIES, {self.name: np.array([ERROR])})


@pytest.fixture
def with_false_odd(monkeypatch):
    added = FalseOdd("false odd", bounds=(-0.05, 0.3), step=0.1)
    kept = [each for each in cq.Parity.traits.parameters if each.name != "readout error"]
    monkeypatch.setattr(cq.Parity, "traits", dataclasses.replace(cq.Parity.traits, parameters=(*kept, added)))


def test_a_new_parameter_enters_the_likelihood_beside_another(with_false_odd):
    drawn = cq.simulate(TWISTED, AMPLITUDES, samples=300, detector=cq.Parity(0.8, 0.06))
    layout = make_layout(3, 2, 1, False, False, torch.device("cpu"))
    operator = layout.from_dense(random_process(1, 3, 4, rank=12).choi)
    free = Problem(cq.Experiment(drawn.probes, drawn.detector, cq.Uncertainty(efficiency=0.008)), layout).fine
    for first, second, slack in [(1.5, 0, 1e-4), (0, -2, 1e-4), (1.5, 2, 0.05)]:  # two changes add, to first order
        anew = cq.Parity(0.8 * math.exp(0.01 * first), (0.06 + ERROR * second, 0.06))
        expected = Problem(cq.Experiment(drawn.probes, anew), layout).likelihood().value(operator)
        moved = free.held_at(layout.tensor(np.array([first, second], dtype=float))).value(operator)
        assert moved == pytest.approx(expected, abs=slack) and abs(free.value(operator) - expected) > 4 * slack


def test_the_diagnosis_finds_a_new_parameter(with_false_odd):
    drawn = cq.simulate("identity", [0, 0.5], samples=100_000, detector=cq.Parity(readout_error=(0.2, 0.06)))
    result = quiet_fit(cq.Experiment(drawn.probes, cq.Parity(readout_error=0.06)), n_max=4, phase_invariant=True)
    assert result.diagnosis[0].cause == "false odd" and result.diagnosis[0].size[0] == pytest.approx(0.14, abs=0.02)


def test_a_new_process_is_simulated_and_fitted_by_its_name(monkeypatch):
    def act(states, most, strength):
        phases = torch.exp(1j * strength * torch.arange(states.shape[-1]) ** 3)
        return states * phases[:, None] * phases.conj()

    def cubic_phase(strength=0.1):
        stage = Stage(lambda levels: np.diag(np.exp(1j * strength * np.arange(levels) ** 3))[None])
        return Channel(f"cubic-phase:{strength:g}", (stage,))

    monkeypatch.setitem(NAMED, "cubic-phase", None)  # so that the entry is taken out again
    _named(act, Parameter("cubic phase", either_way(0.3), either_way(0.3)), diagonal=True)(cubic_phase)
    experiment = cq.simulate("cubic-phase:0.07", [0.5, 0.8j], samples=10_000)
    (interval,) = cq.fit_model(experiment, "cubic-phase:free", phase_invariant=True, replicas=0).parameters
    assert interval.lower < 0.07 < interval.upper < interval.lower + 0.02


class Halved(Solver):
    saved = ("factor",)

    def __init__(self, likelihood, options):
        super().__init__(likelihood, options.tolerance)
        self.factor = starting_factor(likelihood, options)

    def step(self):
        point = self.likelihood.at(self.factor)
        self.factor = diluted_update(self.layout, point, 0.5)
        return point


def test_a_new_solver_is_stopped_by_the_certificate(monkeypatch):
    monkeypatch.setitem(sys.modules, "csqpt_torch._core.solvers.halved", types.SimpleNamespace(Halved=Halved))
    monkeypatch.setitem(METHODS, "halved", Method("halved:Halved"))
    experiment = cq.simulate("attenuation:0.6", [0, 0.3, 0.4j], samples=300)
    own, usual = (quiet_fit(experiment, n_max=2, phase_invariant=True, method=each) for each in ("halved", "auto"))
    assert own.converged and own.log_likelihood == pytest.approx(usual.log_likelihood, abs=0.1)
