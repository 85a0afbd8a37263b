"""The module is the start and the answer of every fit."""

import numpy as np
import pytest
import torch
from literal import Literal
from problems import AMPLITUDES, TWISTED, quiet_fit, random_process
from trainers import trainer

import csqpt_torch as cq
from csqpt_torch._core.solvers import METHODS
from csqpt_torch._physics.catalog import as_channel
from csqpt_torch.training import TomographyModule

pytestmark = [
    pytest.mark.usefixtures("undiagnosed"),
    pytest.mark.filterwarnings("ignore::csqpt_torch.TomographyWarning"),
]


@pytest.fixture(scope="module")
def twisted():
    return cq.simulate(TWISTED, AMPLITUDES, samples=300, detector=cq.Homodyne(0.8))


@pytest.fixture(scope="module")
def heralded():
    return cq.simulate("photon-addition:0.01,kerr", AMPLITUDES, samples=300)


def test_a_new_model_fits_as_the_function_does_and_holds_the_answer(twisted):
    model = cq.ChoiModel(3, n_max_in=2)
    result, plain = model.fit(twisted, keep=1), quiet_fit(twisted, n_max=3, n_max_in=2, keep=1)
    assert result.converged and (result.iterations, result.settings) == (plain.iterations, plain.settings)
    torch.testing.assert_close(result.process.choi, plain.process.choi)
    torch.testing.assert_close(model.choi.detach(), result.uncropped.choi)
    assert model.log_likelihood(twisted).item() == pytest.approx(result.log_likelihood, abs=1e-8)


def test_the_plain_iteration_goes_on_from_the_weights_as_the_papers_equation_does(twisted):
    start = random_process(4, dim_in=3, dim_out=3, rank=9)
    literal, operator = Literal(twisted, 2, phase_invariant=False), start.choi.numpy()
    for _ in range(4):
        operator = literal.step(operator, 0.5)
    result = cq.ChoiModel.from_process(start).fit(twisted, dilution=0.5, max_iterations=5)
    np.testing.assert_allclose(result.process.choi, operator, atol=1e-10)


@pytest.mark.parametrize("method", [method for method in METHODS if method != "rer-plain"])
def test_every_solver_reaches_the_optimum_from_a_start_of_rank_one_that_rules_the_data_out(twisted, method):
    optimum = quiet_fit(twisted, n_max=2, method="newton", tolerance=1e-3).log_likelihood
    model = cq.ChoiModel.from_process(cq.channels.phase_shift(2).process(2))
    start = model.log_likelihood(twisted).item()
    result = model.fit(twisted, method=method, tolerance=0.5)
    assert result.history[0, 0] == 0 and result.history[0, 2] == pytest.approx(start)
    assert result.converged and optimum - 0.5 <= result.log_likelihood <= optimum + 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_a_start_near_the_optimum_is_not_thrown_away(twisted, method):
    near = quiet_fit(twisted, n_max=2, tolerance=3)
    result = cq.ChoiModel.from_process(near.process).fit(twisted, method=method, tolerance=1e-6, max_iterations=2)
    cold = quiet_fit(twisted, n_max=2, method=method, max_iterations=2)
    assert result.iterations == 2 and result.log_likelihood >= near.log_likelihood - 1e-8 > cold.log_likelihood + 1


@pytest.mark.parametrize(("samples", "exact"), [(300, False), (20_000, False), (20_000, True)])
def test_a_certified_start_takes_no_step_and_a_finer_tolerance_takes_few(samples, exact):
    experiment = cq.simulate("attenuation:0.7,kerr", [0.2, 0.6j], samples=samples)
    model = cq.ChoiModel(4, phase_invariant=True)
    first = model.fit(experiment, exact=exact, method="rer")
    again = model.fit(experiment, exact=exact, method="rer", tolerance=0.2)
    assert (again.iterations, again.converged, again.binned) == (0, True, first.binned)
    assert again.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-6)
    finer = model.fit(experiment, exact=exact, tolerance=1e-3)
    assert finer.converged and finer.history[-1, 2] >= first.history[-1, 2] - 1e-6


def test_a_low_rank_fit_starts_from_the_weights_on_the_span_of_few_probes():
    experiment = cq.simulate(TWISTED, AMPLITUDES[:3], samples=500)
    model = cq.ChoiModel(21, n_max_in=5)
    rough = model.fit(experiment, method="rer", tolerance=5)
    result = model.fit(experiment, method="rer", tolerance=0.3)
    assert result.history[0, 2] == pytest.approx(rough.log_likelihood, abs=1e-6)
    assert result.converged and model.gap(experiment) < 0.5


def test_a_rescaled_fit_leaves_the_true_process_in_the_model_and_goes_on_from_it(heralded):
    model = cq.ChoiModel(3, n_max_in=2, phase_invariant=True, heralded=True)
    result = model.fit(heralded, rescale=10)
    torch.testing.assert_close(model.choi.detach(), result.process.choi, atol=1e-10, rtol=0)
    assert model.fit(heralded, rescale=10, tolerance=0.2).iterations == 0


@pytest.mark.parametrize("invariant", [False, True])
@pytest.mark.parametrize("name", ["attenuation:0.7,kerr:0.4", "photon-subtraction:0.2,phase-shift:1", "beam-splitter"])
def test_a_model_holds_the_process_that_it_is_made_from(name, invariant):
    process = _named(name)
    model = cq.ChoiModel.from_process(process, invariant)
    assert ("heralded=True" in repr(model)) == name.startswith("photon")
    torch.testing.assert_close(model.process().choi, process.choi, atol=1e-12, rtol=0)


def _named(name):
    return as_channel(name).process(2, n_max_in=1)


def test_a_process_with_no_symmetry_is_averaged_over_the_phase_with_a_warning():
    process = random_process(2, dim_in=2, dim_out=3)
    with pytest.warns(cq.TomographyWarning, match="average over the phase"):
        averaged = cq.ChoiModel.from_process(process, phase_invariant=True).process()
    m, n, j, k = np.indices(process.tensor().shape)
    np.testing.assert_allclose(averaged.tensor(), process.tensor().numpy() * (m - n == j - k), atol=1e-12)


def test_outputs_that_overflow_are_renormalised_on_request():
    cropped = cq.channels.displacement(0.4j).process(3, n_max_in=1)
    assert "heralded=True" in repr(cq.ChoiModel.from_process(cropped))
    table = cq.ChoiModel.from_process(cropped, heralded=False).process().transition_table()
    np.testing.assert_allclose(table.sum(1), 1)
    np.testing.assert_allclose(table, cropped.transition_table(), atol=0.01)


@pytest.mark.parametrize("kind", ["twisted", "heralded"])
def test_the_gap_bounds_what_is_left_to_gain_and_vanishes_at_the_optimum(kind, request):
    experiment = request.getfixturevalue(kind)
    model = cq.ChoiModel(3, n_max_in=2, heralded=experiment.heralded)
    optimum = quiet_fit(experiment, n_max=3, n_max_in=2, method="newton", tolerance=1e-3).log_likelihood
    for _ in range(3):
        assert model.gap(experiment) >= optimum - model.log_likelihood(experiment).item() > 0
        for _ in range(10):
            model.step(experiment, 0.5)
    model.fit(experiment, tolerance=0.01)
    assert 0 <= model.gap(experiment) < 0.012


def test_refusals_leave_the_weights_as_they_were(twisted, heralded):
    model = cq.ChoiModel.from_process(random_process(4, dim_in=3, dim_out=3))
    before = model.factor.detach().clone()
    for experiment, keywords, words in [
        (twisted, {"n_max": 2}, "fixes n_max"),
        (twisted, {"device": "cpu"}, "fixes device"),
        (twisted, {"tolerence": 1}, "tolerance"),
        (heralded, {}, "heralded=True"),
    ]:
        with pytest.raises(cq.InputError, match=words):
            model.fit(experiment, **keywords)
    assert torch.equal(model.factor, before)
    for value, words in [(torch.nan, "not all finite"), (0.0, "no process")]:
        torch.nn.init.constant_(model.factor, value)
        with pytest.raises(cq.InputError, match=words):
            model.fit(twisted)
    with pytest.raises(cq.InputError, match="no output"):
        cq.ChoiModel.from_process(_named("photon-subtraction"), heralded=False)


def test_lightning_starts_from_the_weights_and_afresh_once_they_are_changed(twisted, tmp_path):
    near = quiet_fit(twisted, n_max=2, tolerance=3)
    module = TomographyModule(twisted, n_max=2, method="rer")
    module.model = cq.ChoiModel.from_process(near.process)
    trainer(tmp_path).fit(module)
    first = module.result()
    assert first.converged and first.history[0, 2] == pytest.approx(near.log_likelihood)

    other = cq.ChoiModel.from_process(random_process(4, dim_in=3, dim_out=3))
    module.model.load_state_dict(other.state_dict())
    trainer(tmp_path).fit(module)
    second = module.result()
    assert second.converged and second.history[0, 2] == pytest.approx(other.log_likelihood(twisted).item())

    trainer(tmp_path).fit(module)  # with its own weights, it is the finished run
    assert module.result().history.tolist() == second.history.tolist()
    module.model = cq.ChoiModel(3)
    with pytest.raises(cq.InputError, match=r"need a ChoiModel\(n_max=2"):
        trainer(tmp_path).fit(module)


@pytest.mark.parametrize("method", ["auto", "rer", "newton"])
def test_a_run_from_the_weights_resumes_exactly(twisted, method, tmp_path):
    def started():
        module = TomographyModule(twisted, n_max=2, method=method, tolerance=1e-3)
        module.model = cq.ChoiModel.from_process(random_process(4, dim_in=3, dim_out=3))
        return module

    whole, broken, resumed = started(), started(), TomographyModule(twisted, n_max=2, method=method, tolerance=1e-3)
    trainer(tmp_path).fit(whole)
    brief = trainer(tmp_path, max_epochs=2)
    brief.fit(broken)
    brief.save_checkpoint(tmp_path / "run.ckpt")
    trainer(tmp_path).fit(resumed, ckpt_path=tmp_path / "run.ckpt")
    assert resumed.result().history[:, 0].tolist() == whole.result().history[:, 0].tolist()
    torch.testing.assert_close(resumed.model.choi, whole.model.choi, atol=1e-9, rtol=0)
