import copy
import io

import numpy as np
import pytest
import torch
from literal import Literal
from problems import AMPLITUDES, TWISTED, quiet_fit

import csqpt_torch as cq
from csqpt_torch._core.kernels.outcomes import SampleOutcomes
from csqpt_torch._core.probe_map import ProbeMap


@pytest.fixture(scope="module")
def experiment():
    return cq.simulate(TWISTED, AMPLITUDES, samples=150, detector=cq.Homodyne(0.8))


@pytest.fixture
def model(experiment):
    model = cq.ChoiModel(2)
    for _ in range(4):
        model.step(experiment)
    return model


def test_forward_is_the_process_and_is_differentiable(model):
    ket = torch.tensor([0.6, 0.64j, 0.48], dtype=torch.complex128)
    rho = torch.outer(ket, ket.conj())
    torch.testing.assert_close(model(torch.stack([rho, rho]))[1], model.process().apply(ket))
    for each in (model, cq.ChoiModel(2)):  # the unbiased start has repeated eigenvalues

        def output(factor, state, each=each):
            return torch.func.functional_call(each, {"factor": factor}, (state,))

        leaves = (each.factor.detach().clone().requires_grad_(), rho.clone().requires_grad_())
        assert torch.autograd.gradcheck(output, leaves, fast_mode=True)


def test_the_likelihoods_gradient_matches_differences_and_adam_climbs_it(model, experiment):
    literal, direction = Literal(experiment, 2, False), torch.randn(model.factor.shape, generator=torch.manual_seed(0))
    model.log_likelihood(experiment).backward()
    values = []
    for sign in (1, -1):
        moved = copy.deepcopy(model)
        moved.factor.data += sign * 1e-6 * direction.double()
        values.append(literal.log_likelihood(moved.choi.detach().numpy()))
    assert float((model.factor.grad * direction).sum()) == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-5)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(60):
        optimizer.zero_grad()
        (-model.log_likelihood(experiment)).backward()
        optimizer.step()
    assert model.log_likelihood(experiment) > values[0] + 3
    np.testing.assert_allclose(literal.partial_trace(model.choi.detach().numpy()), np.eye(3), atol=1e-12)


def test_state_dict_round_trip_and_a_model_of_another_shape(model):
    file, other = io.BytesIO(), cq.ChoiModel(2)
    torch.save(model.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(other.choi, model.choi)
    with pytest.raises(cq.InputError, match="not that of"):
        cq.ChoiModel(2, phase_invariant=True).load_state_dict(model.state_dict())


def test_no_cast_loses_anything(model):
    before = model.choi.detach().clone()
    assert before.imag.abs().max() > 0.01
    for cast in (model.float, model.half, lambda: model.to(torch.float32), lambda: model.type(torch.complex64)):
        with pytest.raises(cq.InputError, match="cannot be cast"):
            cast()
    assert torch.equal(model.double().to(torch.float64).type(torch.complex128).to("cpu").choi, before)


def test_the_index_tables_follow_the_model_to_its_device():
    choi = cq.ChoiModel(2, phase_invariant=True, heralded=True).to("meta").choi
    assert (choi.device.type, choi.shape) == ("meta", (9, 9))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_step_on_cuda_equals_a_step_on_the_cpu(model, experiment):
    moved = copy.deepcopy(model).to("cuda")
    assert moved.step(experiment) == pytest.approx(model.step(experiment), abs=1e-8)
    torch.testing.assert_close(moved.choi.cpu(), model.choi, atol=1e-10, rtol=0)


@pytest.mark.parametrize(("device", "words"), [("cuda:99", "not available"), ("mps", "complex128"), ("gpu", "Unknown")])
def test_devices_that_cannot_be_used(experiment, device, words):
    with pytest.raises(cq.InputError, match=words):
        cq.fit(experiment, device=device)


def test_misuse(model, experiment):
    with pytest.raises(cq.InputError, match="heralded=False"):
        cq.ChoiModel(2, heralded=True).step(experiment)
    with pytest.raises(cq.InputError, match=r"\(\.\.\., 3, 3\)"):
        model(torch.eye(2))


def test_diagnostics_catch_an_unconverged_operator(model, experiment):
    early, final = model.diagnostics(experiment), quiet_fit(experiment, n_max=2, tolerance=1e-4).diagnostics
    assert max(early.gradient_error, final.gradient_error) < 1e-12
    assert min(early.extremal_residual, early.dual_violation) > 5e-3
    assert max(final.extremal_residual, final.dual_violation) < 5e-5


@pytest.mark.parametrize(
    ("owner", "fault"), [(ProbeMap, torch.conj_physical), (SampleOutcomes, lambda weights: 1.01 * weights)]
)
def test_diagnostics_catch_a_wrong_r(model, experiment, monkeypatch, owner, fault):
    adjoint = owner.adjoint
    monkeypatch.setattr(owner, "adjoint", lambda self, weights: fault(adjoint(self, weights)))
    assert model.diagnostics(experiment).gradient_error > 5e-3
