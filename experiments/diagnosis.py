"""Is the cause of a misfit named first, and does the printed line remove it? See faulty_lab.py for the data.

The part `budget` compares the operations that a diagnosis counts with the processor's time, on large problems.
"""

import argparse
import math
import time
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any
from unittest import mock

import numpy as np
import workloads
from common import quiet_fit, table
from faulty_lab import PROBES, FockGrid, Lab, Script

import csqpt_torch as cq
from csqpt_torch._inference.diagnosis.ranking import diagnose

FIRST_SEED = 7000  # none from here on served to tune the search


@dataclass(frozen=True)
class Fault:
    """`cause` is the name that the diagnosis should give, and `size` the first number that it should find."""

    cause: str | None
    lab: Lab | FockGrid
    size: float | None = None
    declared: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)

    def script(self, seed: int) -> Script:
        script = self.lab.script(seed)
        script.detector.update(self.declared)
        if isinstance(self.lab, FockGrid):
            script.settings = {"n_max_in": 0, **self.settings}
        else:
            script.settings = {"n_max": 8 if self.lab.adds_photon else 6, "phase_invariant": True, **self.settings}
        return script


LOSS, ADDED = Lab(), Lab(adds_photon=True)
HETERODYNE, PARITY, COUNTING = Lab("heterodyne"), Lab("parity", efficiency=1.0), Lab("counting", efficiency=1.0)
USUAL = {
    "An offset of 0.025": Fault("offset", replace(LOSS, offset=lambda p, t: 0.025), 0.025),
    "A vacuum variance of 0.475, declared as 0.5": Fault(
        "vacuum level", replace(LOSS, log_gain=lambda p, t: math.log(0.95) / 2), 0.475
    ),
    "An efficiency of 0.75, declared as 0.69 (photon addition)": Fault("efficiency", ADDED, 0.75, {"efficiency": 0.69}),
    "No phase jitter, declared as 0.3 rad": Fault("phase jitter", LOSS, 0.0, {"phase_noise": 0.3}),
    "Twelve phases in degrees, read as radians": Fault(
        "phase unit", replace(LOSS, fixed_phases=12, phase_factor=180 / math.pi)
    ),
    "The phase's sign": Fault("phase sign", replace(LOSS, phase_factor=-1)),
    "The phase drifts by 0.2 rad in each record": Fault("phase drift", replace(LOSS, phase=lambda p, t: 0.2 * t), 0.2),
    "The second probe has 16% more noise": Fault("bad probe", replace(LOSS, noise=lambda p, t: 0.08 * (p == 1)), 2),
    "Cut-off 4 (photon addition)": Fault("cut-off", ADDED, settings={"n_max": 4}),
    "Phase invariance imposed on a displacement of 0.04": Fault("symmetry", replace(LOSS, displacement=0.04j)),
}
ABSORBED = {
    "An efficiency of 0.65, declared as 0.75": Fault(
        None, replace(LOSS, efficiency=0.65), declared={"efficiency": 0.75}
    ),
    "A vacuum variance of 0.52, declared as 0.5": Fault(None, replace(LOSS, log_gain=lambda p, t: math.log(1.04) / 2)),
    "A phase jitter of 0.2 rad, not declared": Fault(
        None, replace(LOSS, phase=lambda p, t: np.random.default_rng(p).normal(0, 0.2, len(t)))
    ),
    "The phase's sign, with real amplitudes": Fault(None, replace(LOSS, phase_factor=-1, probes=tuple(np.abs(PROBES)))),
}
FURTHER = {
    "The phase drifts by 0.5 rad over the run": Fault(
        "phase drift", replace(LOSS, phase=lambda p, t: 0.5 * (p + t) / 4), 0.5
    ),
    "The offset drifts by 0.07 in each record": Fault(
        "offset drift", replace(LOSS, offset=lambda p, t: 0.07 * (t - 0.5)), 0.07
    ),
    "The gain falls by 8% in each record": Fault("gain drift", replace(LOSS, log_gain=lambda p, t: -0.08 * t), 0.077),
    "The third amplitude is 12% higher, and turned by 0.05 rad": Fault(
        "probe amplitude",
        replace(LOSS, amplitude=lambda p, t: (p == 2) * (1.12 * np.exp(0.05j) - 1) * PROBES[2]),
        (1.12 * np.exp(0.05j) * PROBES[2]).real,
    ),
    "An amplifier that saturates, which is none of the causes": Fault(
        None, replace(LOSS, distortion=lambda x: x - 0.04 * x * np.abs(x) + 0.02 * x * x)
    ),
    "Heterodyne: a vacuum variance of 0.475": Fault(
        "vacuum level", replace(HETERODYNE, log_gain=lambda p, t: math.log(0.95) / 2), 0.475
    ),
    "Heterodyne: the phase drifts by 0.2 rad in each record": Fault(
        "phase drift", replace(HETERODYNE, phase=lambda p, t: 0.2 * t), 0.2
    ),
    "Parity: a readout error of 0.02, declared as 0.07": Fault(
        "readout error", replace(PARITY, readout_error=0.02), 0.02, {"readout_error": 0.07}
    ),
    "Counting: displacements 2% larger": Fault("displacement scale", replace(COUNTING, displacement_scale=1.02), 1.02),
}
DISTANT = {
    **{
        f"{photons} photons on a grid whose displacements are {scale} times the declared": Fault(
            "displacement scale", FockGrid(photons, scale), scale
        )
        for photons, scale in [(7, 0.7), (7, 0.87), (7, 1.15), (7, 1.4), (3, 0.75), (3, 1.3)]
    },
    "7 photons on a grid with a full scale of 0.7": Fault("scale", FockGrid(full_scale=0.7), 0.7),
    "7 photons on a grid with a full scale of 1.3": Fault("scale", FockGrid(full_scale=1.3), 1.3),
    "4 photons on a grid with its centre at −0.7 + 0.6i": Fault(
        "centre", FockGrid(4, centre=-0.7 + 0.6j), -0.7, settings={"phase_invariant": True}
    ),
    "The phase drifts by 9 rad in each record": Fault("phase drift", replace(LOSS, phase=lambda p, t: -9 * t), 9),
    "Parity: displacements 40% larger": Fault("displacement scale", replace(PARITY, displacement_scale=1.4), 1.4),
}
CORRELATED = {
    "A correlation of 0.8, with phases at random": Fault("correlation", replace(LOSS, correlation=0.8), 0.8),
    "A correlation of 0.8, with one slow sweep": Fault("correlation", replace(LOSS, correlation=0.8, turns=1), 0.8),
    "A correlation of 0.3, with one slow sweep": Fault("correlation", replace(LOSS, correlation=0.3, turns=1), 0.3),
    "Heterodyne: a correlation of 0.8": Fault("correlation", replace(HETERODYNE, correlation=0.8), 0.8),
    "No correlation, with one slow sweep and an offset of 0.05": Fault(
        "offset", replace(LOSS, turns=1, offset=lambda p, t: 0.05), 0.05
    ),
    "No correlation, with a slow sweep whose phase drifts by 1 rad": Fault(
        "phase drift", replace(LOSS, turns=3, phase=lambda p, t: t), 1
    ),
}
PARTS = {"usual": USUAL, "absorbed": ABSORBED, "further": FURTHER, "distant": DISTANT, "correlated": CORRELATED}
# For `budget`: an experiment, the factor on its recorded values, and the settings of its fit.
LARGE = {
    "The cavity gate": (workloads.cavity_gate, 1.1, {}),
    "The memory": (workloads.memory, 0.9, {}),
    "The memory, phase-invariant": (workloads.memory, 0.9, {"phase_invariant": True}),
    "Two modes": (lambda: two_modes(), 0.9, {"n_max": 3, "phase_invariant": True}),
    "1,000 probes": (lambda: workloads.memory(samples=500, probes=1000), 0.7, {"n_max": 11, "phase_invariant": True}),
}


def fitted(script: Script) -> cq.Result:
    return quiet_fit(script.experiment(), **script.settings)


def row(fault: Fault, runs: int) -> list[Any]:
    """The cells of one fault, after its label."""
    names, sizes, cured = Counter[str](), [], 0
    for seed in range(FIRST_SEED, FIRST_SEED + runs):
        script = fault.script(seed)
        result = fitted(script)
        if result.fit_p_value >= 0.01:
            continue
        first = result.diagnosis[0] if result.diagnosis and result.diagnosis[0].explains else None
        names[first.cause if first else "none"] += 1
        if first and first.cause == fault.cause:
            sizes += first.size[:1]
            cured += fitted(script.following(first.remedy)).fit_p_value >= 0.01
    failed, right = names.total(), names.pop(fault.cause or "none", 0)
    size = f"{np.mean(sizes):.3g} ± {np.std(sizes):.1g} ({fault.size:.3g})" if sizes and fault.size is not None else ""
    return [failed, right, cured, size, ", ".join(f"{name} {count}" for name, count in names.items())]


def two_modes() -> cq.Experiment:
    """A 30:70 beam splitter, with 22 pairs of amplitudes and 5,000 samples of each."""
    rng, splitter = np.random.default_rng(0), np.sqrt([[0.3, 0.7], [0.7, 0.3]]) * [[1, 1j], [1j, 1]]
    probes = []
    for alpha in rng.uniform(0, 0.4, (22, 2)) * np.exp(1j * rng.uniform(0, math.tau, (22, 2))):
        phase = rng.uniform(0, math.tau, (5000, 2))
        x = rng.normal(math.sqrt(2) * (splitter @ alpha * np.exp(-1j * phase)).real, math.sqrt(0.5))
        probes.append(cq.Probe(alpha=alpha, data=cq.HomodyneSamples(phase, x)))
    return cq.Experiment(probes)


def cost_row(label: str) -> list[Any]:
    """The cells of one large problem with a wrong scale."""
    make, factor, settings = LARGE[label]
    true, cells = make(), [label]
    probes = [cq.Probe(alpha=probe.alpha, data=probe.data.rescaled(gains=1 / factor)) for probe in true.probes]

    def timed(model: Any, *others: Any) -> Any:
        started = time.process_time()
        found = diagnose(model, *others)
        cells.extend([f"{model.work.spent:.2g}", f"{time.process_time() - started:.0f}"])
        cells.extend([found.explanations[0].cause, len(found.untried)] if found and found.explanations else ["", ""])
        return found

    with mock.patch("csqpt_torch._fit.misfit.diagnose", timed):
        quiet_fit(cq.Experiment(probes, true.detector), tolerance=20, **settings)
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(PARTS)}, budget (default: all)")
    parser.add_argument("--runs", type=int, default=20, help="of each fault")
    parser.add_argument("--skip", type=int, default=0, help="leave out this many faults at the start of each part")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*PARTS, "budget"}:
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}, budget")
    header = [
        "fault",
        f"fail the test, of {options.runs}",
        "named first",
        "pass with its line",
        "size (truth)",
        "instead",
    ]
    for part in options.parts or [*PARTS, "budget"]:
        if part == "budget":
            table(["problem", "operations", "CPU seconds", "named first", "causes cut short"], map(cost_row, LARGE))
            continue
        faults = list(PARTS[part].items())[options.skip :]
        table(header, ([label, *row(fault, options.runs)] for label, fault in faults))
