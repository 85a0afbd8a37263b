"""Objects that the first release wrote with `torch.save`. Their classes have since moved, and gained fields."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import csqpt_torch as cq
from csqpt_torch._compat.moved import MOVED

pytestmark = pytest.mark.filterwarnings("ignore::csqpt_torch.TomographyWarning")


@pytest.fixture(scope="module")
def saved():
    return torch.load(Path(__file__).parent / "format1-pickles/objects.pt", weights_only=False)


def test_a_result_prints_saves_and_gives_intervals(saved, tmp_path):
    result, experiment = saved["result"], saved["experiments"]["homodyne"]
    assert "Converged:  yes" in str(result) and result.diagnosis == [] and result.model is None
    result.save(tmp_path)
    assert np.array_equal(cq.load_result(tmp_path).intervals.upper, result.intervals.upper)
    assert cq.Profile(experiment, result).transition(1, 1) == pytest.approx(saved["interval"], abs=0.02)
    assert "Recommended probes" in str(saved["plan"])


@pytest.mark.parametrize("name", ["homodyne", "loaded", "histogram", "ket", "heterodyne", "parity", "counting", "povm"])
def test_an_experiment_gives_the_same_likelihood(saved, name, tmp_path):
    experiment = saved["experiments"][name]
    assert saved["model"].log_likelihood(experiment).item() == pytest.approx(saved["likelihoods"][name], abs=1e-8)
    assert isinstance(experiment.warnings, list)
    if name != "povm":  # which has no experiment file
        assert cq.load_experiment(cq.save_experiment(experiment, tmp_path)).events == pytest.approx(experiment.events)


@pytest.mark.parametrize("module", MOVED)
def test_each_name_that_moved_is_found_where_a_pickle_looks_for_it(module):
    for home, names in MOVED[module].items():
        for name in names.split():
            found = pickle.loads(f"ccsqpt_torch.{module}\n{name.partition('=')[0]}\n.".encode())
            assert (found.__module__, found.__name__) == (f"csqpt_torch.{home}", name.rpartition("=")[2])
