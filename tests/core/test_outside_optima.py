"""The figures are from the data's own README, where an independent solver found them."""

import json

import numpy as np
import pytest
from outside_data import DATA, TELEPORTER_KETS, loss_toml, needs_outside_data, teleporter_toml
from problems import QUBIT_KETS, quiet_fit

import csqpt_torch as cq

pytestmark = [needs_outside_data, pytest.mark.usefixtures("unreported")]


@pytest.mark.parametrize(
    ("efficiency", "top", "elements", "fidelity"),
    [
        (0.5, -14368.132, [0.9756, 0.9198, 0.8493 + 0.0331j], 0.9279),
        (1, -14364.230, [0.9842, 0.4681, 0.6021 + 0.0292j], 0.7746),
    ],
)
def test_the_measured_teleporter(csqpt, tmp_path, efficiency, top, elements, fidelity):
    path = teleporter_toml(tmp_path, efficiency)
    status, text = csqpt("fit", path, "--out run --n-max 4 --n-max-in 1 --tolerance 1e-3 --no-log --no-intervals")
    summary, process = json.loads((tmp_path / "run/summary.json").read_text()), cq.load_process(tmp_path / "run")
    assert status == 0 and summary["log_likelihood"] == pytest.approx(top, abs=2e-3)
    tensor = process.tensor().numpy()
    np.testing.assert_allclose([tensor[0, 0, 0, 0], tensor[1, 1, 1, 1], tensor[0, 1, 0, 1]], elements, atol=4e-4)
    kets = [np.array(ket) / np.linalg.norm(ket) for ket in QUBIT_KETS]
    assert np.mean([k.conj() @ process.apply(k).numpy()[:2, :2] @ k for k in kets]) == pytest.approx(fidelity, abs=3e-4)
    assert len(summary["warnings"]) == 2 and "52 sample" in text and "38 sample" in text


@pytest.mark.parametrize(("efficiency", "tag"), [(0.5, "corr"), (1, "nocorr")])
def test_one_probe_fits_give_the_published_states(tmp_path, efficiency, tag):
    experiment = cq.load_experiment(teleporter_toml(tmp_path, efficiency))
    for name, probe in zip(TELEPORTER_KETS, experiment.probes, strict=True):
        files = (DATA / "teleporter/published-states").rglob("*")
        (file,) = [f for f in files if name in f.name and ("nocorr" in str(f)) == (tag == "nocorr")]
        published = np.loadtxt(file).view(complex)
        result = quiet_fit(cq.Experiment([probe], experiment.detector), n_max=4, n_max_in=0, tolerance=1e-4)
        np.testing.assert_allclose(result.process.choi, published, atol=1e-3)


def test_loss_simulated_by_another_program(csqpt, tmp_path):
    status, _ = csqpt(
        "fit",
        loss_toml(tmp_path),
        "--out run --n-max 3 --phase-invariant --exact --tolerance 1e-3 --no-log --no-intervals",
    )
    result = cq.load_result(tmp_path / "run")
    tensor = result.process.tensor().numpy()
    assert status == 0 and result.log_likelihood == pytest.approx(-207951.133, abs=2e-3)
    found = [tensor[0, 0, 1, 1], tensor[1, 1, 1, 1], tensor[0, 1, 0, 1]]
    np.testing.assert_allclose(found, [0.0156, 0.4556, 0.6697 - 0.0087j], atol=2e-4)
