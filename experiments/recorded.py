"""Seeded cases of every detector and feature, and the numbers that they give. Run it to record them anew.

tests/release/test_recorded_numbers.py holds later code to these. Record again only for a change of method.
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import csqpt_torch as cq

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from problems import QUBIT_KETS, Click, histogrammed, quiet_fit, random_process, with_data

FILE = Path(__file__).parents[1] / "tests/release/recorded.json"
PROCESS, PROBES = "kerr:0.3,phase-shift:0.5,attenuation:0.8", [0, 0.3, 0.25j, -0.2 - 0.2j]
SMALL = {"n_max": 3, "keep": 1, "phase_invariant": True, "intervals": True}
GENERAL = {"n_max": 3, "n_max_in": 2, "keep": 0, "intervals": True}
AXIS = np.linspace(-2.2, 2.2, 17)
SQUARE = (AXIS + 1j * AXIS[:, None]).ravel()
Numbers = dict[str, Any]


def simulated(detector: Any = None, process: str = PROCESS, probes: Any = PROBES, **keywords: Any) -> cq.Experiment:
    return cq.simulate(process, probes, detector=detector, **{"samples": 6000, **keywords})


def uncertain(experiment: cq.Experiment, **uncertainty: float) -> cq.Experiment:
    return cq.Experiment(experiment.probes, experiment.detector, cq.Uncertainty(**uncertainty))


def declared(experiment: cq.Experiment, detector: Any) -> cq.Experiment:
    return cq.Experiment(experiment.probes, detector)


def grids(process: str = PROCESS, probes: Any = PROBES) -> cq.Experiment:
    return simulated(cq.Wigner(), process, probes, samples=10**6, displacements=SQUARE)


def referenced(measure: Callable[..., cq.Experiment]) -> cq.Experiment:
    """With each amplitude taken from a record of the probe alone."""
    data, bypassed = measure(process=PROCESS), measure(process="identity")
    pairs = zip(data.probes, bypassed.probes, strict=True)
    return cq.Experiment([cq.Probe(data=probe.data, reference=alone.data) for probe, alone in pairs], data.detector)


def qubit_povm() -> cq.Experiment:
    kets = np.array(QUBIT_KETS) / np.linalg.norm(QUBIT_KETS, axis=1, keepdims=True)
    povm = cq.Povm(np.einsum("kj,kl->kjl", kets, kets.conj()).reshape(3, 2, 2, 2))
    return cq.simulate(random_process(1, dim_out=2), QUBIT_KETS, samples=3000, detector=povm)


def changed(**keywords: Any) -> cq.Experiment:
    """Homodyne samples, read with these wrong conventions."""
    return with_data(simulated(), lambda record: cq.HomodyneSamples(record.phase, record.quadrature, **keywords))


def moved_grids(**keywords: Any) -> cq.Experiment:
    def moved(grid: cq.WignerGrid) -> cq.WignerGrid:
        return cq.WignerGrid(grid.displacement.real, grid.displacement.imag, grid.value, **keywords)

    return with_data(grids(), moved)


def fitted(make: Callable[[], cq.Experiment], **settings: Any) -> Numbers:
    result = quiet_fit(make(), **settings)
    intervals = (
        [] if result.intervals is None else np.stack([result.intervals.lower, result.intervals.upper], -1).tolist()
    )
    figures = [*(result.gate or ()), *((*result.output.photons[:2], *result.output[1:]) if result.output else ())]
    return {
        "exact": [result.settings["n_max_in"], result.settings["n_max"], len(result.warnings)],
        "log_likelihood": [result.log_likelihood, result.gap],
        "p_value": result.fit_p_value,
        "estimates": result.process.transition_table()[0, :2].tolist(),
        "intervals": [pair for row in intervals for pair in row]
        + [[each.lower, each.upper] for each in figures if each],
        "diagnosis": [[each.cause, each.size] for each in result.diagnosis[:1]],
    }


def profiled() -> Numbers:
    experiment = uncertain(simulated(), amplitude=0.02)
    result = quiet_fit(experiment, n_max=3, phase_invariant=True)
    profile = cq.Profile(experiment, result)
    found = [profile.element(1, 0, 1, 0, part="imag"), profile.overlap("fock:1", "vacuum")]
    survival = cq.bootstrap(experiment, result, lambda process: process.transition_table()[1, 1], replicas=4)
    return {"intervals": [[each.lower, each.upper] for each in found], "estimates": [*survival, *found[0].budget]}


def modelled(make: Callable[[], cq.Experiment], model: str) -> Numbers:
    fit = cq.fit_model(make(), model, n_max=4, phase_invariant=True, replicas=2)
    return {
        "exact": [len(fit.warnings), *(remedy.change for remedy in fit.remedies[:1])],
        "log_likelihood": [fit.log_likelihood, 0.01],
        "p_value": fit.p_value,
        "intervals": [[each.lower, each.upper] for each in fit.parameters],
    }


def case(make: Callable[[], cq.Experiment], settings: dict[str, Any] = SMALL, **more: Any) -> Callable[[], Numbers]:
    return partial(fitted, make, **{**settings, **more})


ADDITION = partial(simulated, cq.Homodyne(0.75), "photon-addition:0.01")
PARITY = partial(simulated, cq.Parity(0.9, 0.02), samples=60_000)
CAT = {"n_max_in": 0, "intervals": True, "target_state": "coherent:0.5j"}
CHOSEN = {"phase_invariant": True}
CASES: dict[str, Callable[[], Numbers]] = {
    "homodyne": case(lambda: simulated(cq.Homodyne(0.8, 0.05, 0.02))),
    "homodyne, exact": case(simulated, {"n_max": 3}, exact=True),
    "homodyne, uncertain": case(
        lambda: uncertain(simulated(cq.Homodyne(0.8)), amplitude=0.02, efficiency=0.02, vacuum_variance=0.01)
    ),
    "homodyne, referenced": case(lambda: referenced(simulated)),
    "homodyne, no symmetry": case(simulated, GENERAL, code="fock", gate="rz:0.5"),
    "histogram": case(lambda: histogrammed(simulated(), 8, 30)),
    "heralded": case(ADDITION, n_max=4, input_state="fock:1"),
    "rescaled": case(ADDITION, n_max=4, rescale=5),
    "sweep": case(
        lambda: simulated(process="attenuation:0.3", probes=[1.5], phases="scan", reference_beam=True), CHOSEN
    ),
    "two modes": case(
        lambda: simulated(process="beam-splitter:0.3", probes=[(0.2, 0), (0.1j, 0.2)], samples=500), n_max=1, keep=0
    ),
    "heterodyne": case(lambda: uncertain(simulated(cq.Heterodyne(0.9, 0.2)), vacuum_variance=0.01)),
    "parity": case(lambda: uncertain(PARITY(), efficiency=0.02)),
    "counting": case(lambda: simulated(cq.Counting(0.7, 2))),
    "yes-no": case(lambda: simulated(cq.YesNo(readout_error=0.03))),
    "povm": case(qubit_povm, {"intervals": True}),
    "custom": case(lambda: simulated(Click(), settings=[0.3, 0.9])),
    "wigner": case(grids),
    "wigner, no symmetry": case(lambda: uncertain(grids(), full_scale=0.02, background=0.002), GENERAL),
    "wigner, referenced": case(lambda: referenced(grids)),
    "wigner, a state": case(lambda: grids("displacement:0.5j", [0]), CAT),
    "parity, a state": case(lambda: PARITY("displacement:0.5j", [0]), CAT),
    "low rank": case(lambda: PARITY(probes=[0, 0.7, 0.7j, -0.7, -0.7j, 0.3, 0.3j, -0.5 + 0.5j]), {"n_max": 7}),
    **{method: case(simulated, CHOSEN, n_max=3, method=method) for method in ("rer", "newton", "lbfgs", "projected")},
    "cut-offs of a lossy box": case(
        lambda: simulated(process="attenuation:0.1", probes=[0, 1, 2.2], samples=30_000), CHOSEN
    ),
    "cut-offs of an amplifier": case(lambda: simulated(process="thermal-noise:0.5"), CHOSEN),
    "cut-offs of counts": case(lambda: simulated(cq.Counting(0.7), "displacement:1.2j"), {}),
    "cut-offs of grids": case(lambda: grids("squeezing:0.4", [0]), {"n_max_in": 0}),
    "an offset": case(lambda: changed(offset=0.15), CHOSEN, n_max=3),
    "a vacuum level": case(lambda: changed(vacuum_variance=0.65), CHOSEN, n_max=3),
    "a readout error": case(lambda: declared(PARITY(), cq.Parity(0.9, 0.08)), CHOSEN, n_max=3),
    "a full scale": case(lambda: declared(grids(), cq.Wigner(0.55)), CHOSEN, n_max=3),
    "a grid's centre": case(lambda: moved_grids(offset=[0.1, -0.05]), CHOSEN, n_max=3),
    "profile and bootstrap": profiled,
    "a model": partial(
        modelled, lambda: uncertain(simulated(), amplitude=0.02), "kerr:0.3,phase-shift:free,attenuation:free"
    ),
    "a heralded model": partial(modelled, ADDITION, "photon-addition:free"),
    "a wrong model": partial(modelled, lambda: simulated(probes=[0.4]), "attenuation:free"),
}


def numbers(name: str) -> Numbers:
    """Those of one case, as JSON holds them."""
    with warnings.catch_warnings(action="ignore", category=cq.TomographyWarning):
        return json.loads(json.dumps(CASES[name]()))


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(numbers(name))}" for name in CASES]
    (Path(sys.argv[1]) if len(sys.argv) > 1 else FILE).write_text("{\n" + ",\n".join(lines) + "\n}\n")
