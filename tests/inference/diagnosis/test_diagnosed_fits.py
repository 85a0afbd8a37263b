"""Whole fits that fail their test. The data come from closed forms."""

import re

import numpy as np
import pytest
from faulty_lab import Lab
from pasting import Files, assert_alike
from problems import QUBIT_KETS, quiet_fit
from scipy import stats

import csqpt_torch as cq
from csqpt_torch._core.cost import Work
from csqpt_torch._detectors.quadratures.heterodyne_records import HeterodyneGrid
from csqpt_torch._inference.diagnosis import ranking
from csqpt_torch._inference.diagnosis import variant as model
from csqpt_torch._inference.diagnosis.causes import assumptions
from csqpt_torch._inference.diagnosis.findings import Explanation, in_words

KETS = [np.array(ket) / np.linalg.norm(ket) for ket in QUBIT_KETS]
PROJECTORS = np.array([np.outer(ket, ket.conj()) for ket in KETS]).reshape(3, 2, 2, 2)


def qubit_experiment(swapped):
    """A noisy identity. Some probes' data are those of other probes."""
    rng, probes = np.random.default_rng(0), []
    for index, ket in enumerate(KETS):
        sent = KETS[swapped.get(index, index)]
        chances = 0.05 + 0.9 * np.einsum("soij,j,i->so", PROJECTORS, sent, sent.conj()).real
        probes.append(cq.Probe(ket=ket, data=cq.PovmCounts(rng.multinomial(1000, chances))))
    return cq.Experiment(probes, cq.Povm(PROJECTORS))


def warning_of(result):
    (warning,) = [each for each in result.warnings if "does not fit" in each]
    return warning


def test_an_offset_is_named_stored_and_reported_but_not_applied(tmp_path):
    lab = Lab(probes=(0.1, 0.3j), samples=3000, offset=lambda p, t: 0.1, log_gain=lambda p, t: np.log(20))
    script = lab.script(0)
    script.columns = [(phase, x + 2.5) for phase, x in script.columns]
    script.records = [{"vacuum_variance": 200}] * 2
    files = Files(script, tmp_path)
    experiment = files.experiment()
    result = quiet_fit(experiment, n_max=3, phase_invariant=True)
    first = result.diagnosis[0]
    assert (first.cause, first.explains) == ("offset", True) and first.size[0] == pytest.approx(2.6, abs=0.55)
    assert first.remedy in warning_of(result) and "could not be tried" not in warning_of(result)
    assert_alike(experiment, files.experiment(), 0)

    corrected = quiet_fit(files.paste(first.remedy).experiment(), n_max=3, phase_invariant=True)
    assert corrected.fit_p_value > 0.01 and corrected.diagnosis == []
    assert corrected.log_likelihood - result.log_likelihood == pytest.approx(first.gain, rel=0.1)

    result.save(tmp_path / "result")
    assert cq.load_result(tmp_path / "result").diagnosis == result.diagnosis


def test_a_vacuum_level_is_bounded_from_the_side_that_no_state_explains():
    script = Lab(probes=(0.3j,), samples=8000, log_gain=lambda p, t: np.log(0.8) / 2).script(0)
    first = quiet_fit(script.experiment(), n_max=4, n_max_in=0).diagnosis[0]
    assert first.cause == "vacuum level" and 0.39 < first.size[0] < 0.44 and "or less" in first.finding
    assert quiet_fit(script.following(first.remedy).experiment(), n_max=4, n_max_in=0).fit_p_value > 0.01


def test_one_bad_probe_is_found_though_another_cause_is_refused(monkeypatch):
    def refused(*_):
        raise cq.InputError("That is too large.")

    monkeypatch.setattr(assumptions.Heralding, "corrected", refused)
    result = quiet_fit(qubit_experiment({3: 0}))
    assert (result.diagnosis[0].cause, result.diagnosis[0].size) == ("bad probe", [4])
    assert "could not be tried in full: heralding." in warning_of(result) and "That is too large" in warning_of(result)


def test_a_bug_in_a_cause_is_not_swallowed(monkeypatch):
    monkeypatch.setattr(assumptions.Cutoff, "corrected", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        quiet_fit(qubit_experiment({3: 0}))


def test_two_bad_probes_are_no_usual_cause():
    result = quiet_fit(qubit_experiment({3: 0, 5: 2}))
    assert not any(each.explains for each in result.diagnosis)
    assert "None of the usual causes explains the misfit" in warning_of(result)


def test_a_lack_of_memory_or_of_steps_costs_only_the_diagnosis(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    experiment, results = qubit_experiment({3: 0}), []
    for words, change in [
        ("ran out of memory in the search for the cause", (ranking, "Case", exhausted)),
        ("too large for any cause to be tried", (model, "UNASKED_WORK", 1e6)),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            results.append(quiet_fit(experiment))
        assert results[-1].converged and results[-1].diagnosis == [] and words in warning_of(results[-1])
    assert results[0].log_likelihood == results[1].log_likelihood


def test_a_short_budget_is_kept_and_goes_to_the_likeliest_cause(monkeypatch):
    spent, spend = [], Work.spend
    monkeypatch.setattr(Work, "spend", lambda own, cost: (spent.append(cost), spend(own, cost)))
    monkeypatch.setattr(model, "UNASKED_WORK", 1.2e10)
    script = Lab(probes=(0.1, 0.3j), samples=3000, offset=lambda p, t: 0.1).script(0)
    result = quiet_fit(script.experiment(), n_max=3, phase_invariant=True)
    assert result.diagnosis[0].cause == "offset" and result.diagnosis[0].explains
    assert re.search(r"could not be tried in full: .*amplitudes.*ran out of steps", warning_of(result))
    assert 1.2e10 * 0.9 < sum(spent) < 1.2e10 * 1.2


def test_causes_that_were_not_reached_are_not_ruled_out(monkeypatch):
    monkeypatch.setattr(model, "UNASKED_WORK", 6e9)
    warning = warning_of(quiet_fit(qubit_experiment({3: 0, 5: 2})))
    assert "None of the causes that were tried" in warning and "ran out of steps" in warning


def test_a_tiny_fault_in_many_samples_is_printed_with_the_digits_that_correct_it():
    edges = np.linspace(-32, 32, 41)
    share = np.diff(stats.norm.cdf(edges, scale=np.sqrt(0.5 * 36 * 0.99995)))
    counts = np.random.default_rng(0).poisson(4e10 * np.outer(share, share))

    def fitted(vacuum_variance=0.5):
        standard = edges * np.sqrt(0.5 / vacuum_variance)
        probe = cq.Probe(alpha=0, data=HeterodyneGrid(counts.astype(float), standard, standard))
        return quiet_fit(cq.Experiment([probe], cq.Heterodyne(added_noise=35)), n_max=1, n_max_in=0)

    result = fitted()
    first = result.diagnosis[0]
    assert float(re.search(r"about ([\d.]+) times", first.finding)[1]) == pytest.approx(0.99995, abs=2.5e-5)
    assert fitted(vacuum_variance=float(re.search(r"=([\d.]+)`", first.remedy)[1])).fit_p_value > 0.01
    assert "largest for Probe 1 (α = 0)." in warning_of(result)  # it has no settings


def test_the_warning_names_a_rival_and_the_table_lists_both():
    from csqpt_torch._report.page import diagnosis_table

    def cause(name, score):
        return Explanation(name, f"<{name}>", [], f"set `{name} = 1`", score, 1, score, True, False)

    close, far = [cause("a", 50), cause("b", 48)], [cause("a", 50), cause("b", 40)]
    assert "cannot tell it from <b>: set `b = 1`" in in_words(close) and "<b>" not in in_words(far)
    assert "&lt;b&gt;" in diagnosis_table(far) and "<code>a = 1</code>" in diagnosis_table(far)
