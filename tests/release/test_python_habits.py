"""Every public object pickles and copies, every path may start with ~, and no cache goes stale."""

import copy
import gc
import io
import pickle
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import AMPLITUDES, TWISTED, Click, clicks, quiet_fit
from test_public_surface import RETURNED

import csqpt_torch as cq
from csqpt_torch._experiment.problem import Problem
from csqpt_torch._inference.diagnosis.findings import Explanation
from csqpt_torch._preprocess.sweeps.origin import summary
from csqpt_torch._results.model_fields import Remedy

COUNTER = [np.diag([1, 0, 0]), np.diag([0, 1, 1])]
COPIES = {"pickle": lambda value: pickle.loads(pickle.dumps(value)), "copy": copy.copy, "deepcopy": copy.deepcopy}
MODULES = (cq, cq.channels, cq.plots)
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]


@pytest.fixture(scope="module")
def experiment():
    return cq.simulate("attenuation:0.7", [0, 0.2, 0.3j], samples=200)


@pytest.fixture(scope="module")
def result(experiment):
    return quiet_fit(
        experiment, n_max=2, phase_invariant=True, intervals=True, target="identity", code="fock", input_state="fock:1"
    )


@pytest.fixture(scope="module")
def examples(experiment, result, tmp_path_factory):
    model, plan = cq.ChoiModel(2), cq.plan(1, samples=1000, runs=0)
    model.step(experiment)
    detectors = [cq.Homodyne(0.8), cq.Heterodyne(0.8, 1), cq.Parity(0.9, 0.1), cq.Counting(0.9, 2), cq.Povm(COUNTER)]
    detectors += [cq.YesNo(0.9, 0.1), cq.Wigner(1, 0.1), cq.Characteristic(1, 0.1)]
    experiments = [cq.simulate("identity", [[1, 1j]], samples=60, detector=each) for each in detectors]
    experiments += [cq.simulate("photon-addition", [0.1], noiseless=True), clicks("identity", [0.5j])]
    experiments += [cq.load_experiment(cq.save_experiment(experiment, tmp_path_factory.mktemp("data")))]
    light, blocked = (probe.data for probe in cq.simulate("identity", [1, 0], samples=1000).probes)
    traces, vacuum = (cq.simulate_traces(each, np.hanning(8), seed=1) for each in (light, blocked))
    experiments += [cq.simulate("identity", [1], samples=1000, phases="scan")]
    experiments += [cq.weigh_traces([cq.Probe(alpha=1, data=traces)], np.hanning(8), vacuum)]
    named = cq.fit_model(experiment, "attenuation:free", n_max=3)
    builders = [getattr(cq.channels, name) for name in cq.channels.__all__ if name not in ("Channel", "kraus")]
    channels = [*(builder() for builder in builders), cq.channels.kraus([[[0, 1j], [1, 0]]]).then(cq.channels.kerr())]
    profile = cq.Profile(experiment, result, confidence=0.8)
    return [
        *(part for each in experiments for part in (each, each.detector, each.probes[0], each.probes[0].data)),
        *(result, result.process, result.intervals, result.fidelity, result.diagnostics, result.residuals[0]),
        cq.LogLikelihood(experiment, 2),
        *(model, plan, plan.recommended, profile, profile.transition(0, 0), *channels),
        *(named, named.departures[0], Remedy("a Kerr effect", 9.0), traces),
        *(experiments[-1].temporal_mode, summary(0, experiments[-2].probes[0].data)),
        Explanation("offset", "an offset", [0.1], "Set it.", 9.0, 1.0, 7.0, True, False),
        *(profile.transition(0, 0).budget, result.gate, result.output),
        *(cq.Uncertainty(amplitude=0.02), cq.InputError("cause"), cq.TomographyWarning("doubt")),
    ]


def meaning(value, experiment):
    """What an object computes, or else all that it holds."""
    if isinstance(value, cq.channels.Channel):
        return value.name, value.process(1).choi.numpy()
    if isinstance(value, cq.Profile):
        return tuple(value.transition(1, 1))
    if isinstance(value, cq.ChoiModel):
        return value.log_likelihood(experiment).item()
    if isinstance(value, cq.LogLikelihood):
        return value.of_kraus(torch.eye(3)[None]).item()
    if isinstance(value, torch.Tensor):
        return value.numpy()
    if isinstance(value, list | tuple):
        return [meaning(item, experiment) for item in value]
    if hasattr(value, "__dict__"):
        return type(value), repr(getattr(value, "args", ())), meaning(list(vars(value).values()), experiment)
    return value


def test_every_public_class_has_an_example(examples):
    classes = {value for value in (*PUBLIC, *RETURNED) if isinstance(value, type)}
    assert classes - {cq.CustomDetector} | {Click} <= {type(example) for example in examples}


@pytest.mark.parametrize("duplicate", COPIES.values(), ids=COPIES)
def test_every_public_object_pickles_and_copies(duplicate, examples, experiment):
    assert all(duplicate(value) is value for value in PUBLIC)
    for example in examples:
        np.testing.assert_equal(meaning(duplicate(example), experiment), meaning(example, experiment))


@pytest.mark.parametrize("kind", [str, Path])
def test_every_reader_and_writer_expands_the_tilde(kind, experiment, result, tmp_path, monkeypatch):
    home, here = tmp_path / "home", tmp_path / "here"
    here.mkdir()
    monkeypatch.chdir(here)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    process = result.process
    result.save(kind("~/run"))
    process.save(kind("~/p.npz"))
    cq.export_mat(process, kind("~/p.mat"))
    cq.export_transition_table(process, kind("~/t.csv"))
    assert cq.save_experiment(experiment, kind("~/data")) == home / "data" / "experiment.toml"
    assert not list(here.iterdir())
    assert sorted(path.name for path in home.iterdir()) == ["data", "p.mat", "p.npz", "run", "t.csv"]
    assert cq.load_experiment(kind("~/data")).events == experiment.events
    assert cq.load_result(kind("~/run")).gap == result.gap
    for name in ("~/run", "~/p.npz", "~/p.mat"):
        assert torch.equal(cq.load_process(kind(name)).choi, process.choi)
        assert cq.process_fidelity(process, kind(name)) == pytest.approx(1)
    for write in (result.save, lambda path: cq.save_experiment(experiment, path)):
        with pytest.raises(cq.InputError, match=r"path.*got NoneType"):
            write(None)
    with pytest.raises(cq.InputError, match="exists already"):
        result.save(kind("~/run"))


def in_place(array, change):
    array[...] = change(array)


CHANGES = {
    "detector": lambda e: setattr(e, "detector", cq.Homodyne(0.5)),
    "probes": lambda e: setattr(e, "probes", e.probes[1:]),
    "data": lambda e: setattr(e.probes[0], "data", e.probes[1].data),
    "trials": lambda e: setattr(e.probes[0], "trials", 1e4),
    "one sample": lambda e: in_place(e.probes[1].data.quadrature[7:8], lambda x: x + 1),
    "phases": lambda e: in_place(e.probes[1].data.phase, np.negative),
    "rho": lambda e: in_place(e.probes[1].rho, np.conj),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_model_follows_changes_to_its_experiment(change):
    experiment = cq.simulate("photon-addition:0.2", [0.2, [1, 0.5j]], samples=100)
    model = cq.ChoiModel(3, heralded=True)
    model.step(experiment)
    before = model.log_likelihood(experiment).item()
    change(experiment)
    fresh = copy.deepcopy(model).log_likelihood(copy.deepcopy(experiment)).item()
    assert model.log_likelihood(experiment).item() == fresh != pytest.approx(before)


def test_a_model_follows_a_povm_and_refuses_a_detector_that_does_not_suit():
    experiment, model = cq.simulate("identity", [[1, 0.5j]], samples=90, detector=cq.Povm(COUNTER)), cq.ChoiModel(2)
    seen = experiment.probes[0].data.counts[0]
    assert model.log_likelihood(experiment).item() == pytest.approx(seen @ np.log([1 / 3, 2 / 3]))
    in_place(experiment.detector.operators, lambda elements: elements[:, ::-1].copy())
    assert model.log_likelihood(experiment).item() == pytest.approx(seen @ np.log([2 / 3, 1 / 3]))
    experiment.detector = cq.Parity()
    with pytest.raises(cq.InputError, match="not data of a parity detector"):
        model.step(experiment)


def test_a_model_keeps_a_likelihood_just_as_long_as_it_is_of_use(monkeypatch):
    built, original = [], Problem.likelihood

    def build(*given):
        likelihood = original(*given)
        built.append(weakref.ref(likelihood))
        return likelihood

    monkeypatch.setattr(Problem, "likelihood", build)
    experiment, model = cq.simulate(TWISTED, AMPLITUDES, samples=20), cq.ChoiModel(2)
    model.step(experiment)
    model.step(experiment)
    (likelihood,) = built
    assert likelihood() is not None
    del experiment
    gc.collect()
    assert likelihood() is None


@pytest.mark.parametrize("name", ["quadrature", "beta"])
def test_the_levels_of_an_adc_follow_the_samples(name):
    rng, model = np.random.default_rng(0), cq.ChoiModel(2)
    first, second = 0.25 * rng.normal(0, 3, (2, 400)).round()
    values, detector = (first, cq.Homodyne()) if name == "quadrature" else (first + 1j * second, cq.Heterodyne())

    def experiment_of(values):
        data = cq.HomodyneSamples(0, values) if name == "quadrature" else cq.HeterodyneSamples(values)
        return cq.Experiment([cq.Probe(alpha=0, data=data)], detector)

    changed = experiment_of(values)
    in_place(getattr(changed.probes[0].data, name), lambda x: 0.7 * x + 0.1)
    assert model.log_likelihood(changed).item() == model.log_likelihood(experiment_of(0.7 * values + 0.1)).item()


def test_a_profile_and_its_copies_keep_to_the_data_that_it_was_given(experiment, result):
    experiment, result = copy.deepcopy((experiment, result))
    profile = cq.Profile(experiment, result)
    before = profile.transition(1, 1)
    experiment.probes[1].data.quadrature[:] = 0
    result.uncropped.choi.zero_()
    assert profile.transition(1, 1) == copy.deepcopy(profile).transition(1, 1) == before


def test_a_model_saved_whole_builds_its_tables_where_it_lands(experiment):
    model, file = cq.ChoiModel(2), io.BytesIO()
    model.step(experiment)
    torch.save(model, file)
    assert b"Layout" not in file.getvalue()
    moved, loaded = (torch.load(io.BytesIO(file.getvalue()), place, weights_only=False) for place in ("meta", "cpu"))
    assert moved.choi.device.type == "meta"
    with torch.inference_mode():  # as in a validation loop, before training goes on
        loaded.log_likelihood(experiment), loaded.choi
    for each in (model, loaded):
        (each.log_likelihood(experiment) + each.choi[1, 1].real).backward()
    assert torch.equal(loaded.factor.grad, model.factor.grad)
