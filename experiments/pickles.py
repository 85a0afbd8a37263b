"""Write an object of every public class with `torch.save`, as a fixture for tests/release. Give the file's name.

It uses public names only, so that any release can run it. tests/problems.py has the detector of a user's own.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer

import csqpt_torch as cq

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from problems import QUBIT_KETS, clicks, histogrammed, random_process

PROCESS, PROBES = "kerr:0.3,phase-shift:0.5,attenuation:0.8", [0, 0.3, 0.2j]
POINTS = [0, 0.3, 0.4j, -0.2 - 0.3j]


def experiments() -> dict[str, cq.Experiment]:
    """One for each kind of record."""

    def simulated(detector: Any = None, samples: int = 150, **keywords: Any) -> cq.Experiment:
        return cq.simulate(PROCESS, PROBES, samples=samples, detector=detector, **keywords)

    homodyne = simulated(cq.Homodyne(0.8, 0.05, 0.02))
    bypassed = cq.simulate("identity", PROBES, samples=150, detector=homodyne.detector, seed=1)
    referenced = [
        cq.Probe(data=p.data, reference=r.data) for p, r in zip(homodyne.probes, bypassed.probes, strict=True)
    ]
    axis = np.linspace(-2, 2, 11)
    square = (axis + 1j * axis[:, None]).ravel()
    grids = simulated(cq.Wigner(), 10**6, displacements=square)
    kets = np.array(QUBIT_KETS) / np.linalg.norm(QUBIT_KETS, axis=1, keepdims=True)
    povm = cq.Povm(np.einsum("kj,kl->kjl", kets, kets.conj()).reshape(3, 2, 2, 2))
    made = {
        "homodyne": cq.Experiment(homodyne.probes, homodyne.detector, cq.Uncertainty(0.02, 0.01, 0.005)),
        "referenced": cq.Experiment(referenced, homodyne.detector),
        "histogram": histogrammed(homodyne),
        "digitised": cq.Experiment(
            [
                cq.Probe(alpha=0.3, data=cq.HomodyneSamples(p.data.phase, p.data.quadrature.round(1)))
                for p in homodyne.probes
            ]
        ),
        "heralded": cq.simulate("photon-addition", PROBES, samples=100),
        "two modes": cq.simulate("beam-splitter:0.3", [(0.2, 0), (0.1j, 0.2)], samples=60),
        "heterodyne": simulated(cq.Heterodyne(0.9, 0.2)),
        "heterodyne bins": simulated(cq.Heterodyne(), noiseless=True),
        "parity": simulated(cq.Parity(readout_error=0.02), displacements=POINTS),
        "counting": simulated(cq.Counting(0.7), displacements=POINTS),
        "yes-no": simulated(cq.YesNo(), displacements=POINTS),
        "wigner": grids,
        "wigner with a vacuum": cq.Experiment(grids.probes[1:], cq.Wigner(vacuum=grids.probes[0].data, noise=0.007)),
        "povm": cq.simulate(random_process(1, dim_out=2), QUBIT_KETS, samples=300, detector=povm),
        "custom": clicks(PROCESS, PROBES),
        "sweep": cq.simulate("attenuation:0.2", [2.0], samples=800, phases="scan", reference_beam=True),
    }
    mode = np.exp(-(((np.arange(6) - 2.5) / 2) ** 2))
    traces = [cq.simulate_traces(probe.data, mode, seed=seed) for seed, probe in enumerate(homodyne.probes)]
    made["traces"] = cq.weigh_traces([cq.Probe(alpha=0.3, data=traces[1])], mode, traces[0])
    for name in ("homodyne", "wigner", "parity"):
        with tempfile.TemporaryDirectory() as folder:
            made[f"loaded {name}"] = cq.load_experiment(cq.save_experiment(made[name], folder))
    with tempfile.TemporaryDirectory() as folder:
        for name, probe in zip(("vacuum", "light"), simulated(samples=600).probes, strict=False):
            counts = np.c_[probe.data.phase, (4 * probe.data.quadrature).round()]
            np.savetxt(Path(folder, f"{name}.csv"), counts, fmt="%.4f,%d", header="phase,quadrature", comments="")
        toml = "[detector]\nvacuum_file = 'vacuum.csv'\n[[probe]]\nalpha = 0.3\nfile = 'light.csv'"
        Path(folder, "experiment.toml").write_text(toml)
        made["loaded ADC counts"] = cq.load_experiment(folder)
    for each in made.values():
        each.sources = {Path(file).name: digest for file, digest in each.sources.items()}
    return made


def objects() -> dict[str, Any]:
    """With the numbers that they give, for comparison."""
    made = experiments()
    homodyne = made["homodyne"]
    shape = {"n_max": 3, "phase_invariant": True}
    figures = {"code": "fock", "gate": "rz:0.5", "input_state": "fock:1", "target_state": "fock:1", "target": PROCESS}
    plain = cq.simulate(PROCESS, PROBES, samples=2000).probes
    offset = [cq.Probe(alpha=p.alpha, data=cq.HomodyneSamples(p.data.phase, p.data.quadrature + 0.2)) for p in plain]
    results = {
        "homodyne": cq.fit(homodyne, **shape, keep=2, intervals=True, **figures),
        "wigner": cq.fit(made["wigner"], **shape),
        "sweep": cq.fit(made["sweep"], n_max=4, n_max_in=0),
        "misfit": cq.fit(cq.Experiment(offset), **shape),
    }
    model = cq.ChoiModel(3, phase_invariant=True)
    model.step(homodyne)
    modules = {
        name: cq.training.TomographyModule(made[name], **shape, target=PROCESS) for name in ("homodyne", "wigner")
    }
    for module in modules.values():
        Trainer(max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False).fit(module)
        module.trainer = None
    profiles = {name: cq.Profile(made[name], results[name]) for name in modules}
    names = [name.replace("_", "-") for name in cq.channels.__all__ if name not in ("Channel", "kraus")]
    channels = [getattr(cq.channels, name.replace("-", "_"))() for name in names]
    channels += [cq.channels.kraus(random_process(2).kraus()), channels[0].then(cq.channels.kerr())]
    return {
        "experiments": made,
        "likelihoods": {
            name: cq.ChoiModel(1 if name == "povm" else 3, modes=each.modes, heralded=each.heralded)
            .log_likelihood(each)
            .item()
            for name, each in made.items()
        },
        "results": results,
        "model": model,
        "modules": modules,
        "profiles": profiles,
        "intervals": {name: profile.transition(1, 1) for name, profile in profiles.items()},
        "model fit": cq.fit_model(homodyne, "attenuation:0.05,phase-shift:free,thermal-noise:1", **shape, replicas=1),
        "channels": [(channel, channel.process(1)) for channel in channels],
        "plan": cq.plan(1, samples=2000, runs=1),
        "raw traces": cq.simulate_traces(homodyne.probes[1].data, [1.0, 2.0, 1.0]),
        "errors": [cq.InputError("A cause."), cq.TomographyWarning("A doubt.")],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.save(objects(), sys.argv[1])
