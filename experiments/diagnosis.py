"""Is the cause of a misfit named first, and does the printed line remove it? See faulty_lab.py for the data."""

import argparse
import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from common import quiet_fit, table
from faulty_lab import PROBES, Lab, Script

import csqpt_torch as cq

FIRST_SEED = 7000  # none from here on served to tune the search


@dataclass(frozen=True)
class Fault:
    """`cause` is the name that the diagnosis should give, and `size` the first number that it should find."""

    cause: str | None
    lab: Lab
    size: float | None = None
    declared: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)

    def script(self, seed: int) -> Script:
        script = self.lab.script(seed)
        script.detector.update(self.declared)
        script.settings = {"n_max": 8 if self.lab.adds_photon else 6, "phase_invariant": True, **self.settings}
        return script


LOSS, ADDED = Lab(), Lab(adds_photon=True)
HETERODYNE, PARITY, COUNTING = Lab("heterodyne"), Lab("parity", efficiency=1.0), Lab("counting", efficiency=1.0)
USUAL = {
    "An offset of 0.015": Fault("offset", replace(LOSS, offset=lambda p, t: 0.015), 0.015),
    "A vacuum variance of 0.485, declared as 0.5": Fault(
        "vacuum level", replace(LOSS, log_gain=lambda p, t: math.log(0.97) / 2), 0.485
    ),
    "An efficiency of 0.75, declared as 0.71 (photon addition)": Fault("efficiency", ADDED, 0.75, {"efficiency": 0.71}),
    "No phase jitter, declared as 0.3 rad": Fault("phase jitter", LOSS, 0.0, {"phase_noise": 0.3}),
    "Twelve phases in degrees, read as radians": Fault(
        "phase unit", replace(LOSS, fixed_phases=12, phase_factor=180 / math.pi)
    ),
    "The phase's sign": Fault("phase sign", replace(LOSS, phase_factor=-1)),
    "The phase drifts by 0.15 rad in each record": Fault(
        "phase drift", replace(LOSS, phase=lambda p, t: 0.15 * t), 0.15
    ),
    "The second probe has 12% more noise": Fault("bad probe", replace(LOSS, noise=lambda p, t: 0.06 * (p == 1)), 2),
    "Cut-off 5 (photon addition)": Fault("cut-off", ADDED, settings={"n_max": 5}),
    "Phase invariance imposed on a displacement of 0.03": Fault("symmetry", replace(LOSS, displacement=0.03j)),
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
    "The phase drifts by 0.3 rad over the run": Fault(
        "phase drift", replace(LOSS, phase=lambda p, t: 0.3 * (p + t) / 4), 0.3
    ),
    "The offset drifts by 0.05 in each record": Fault(
        "offset drift", replace(LOSS, offset=lambda p, t: 0.05 * (t - 0.5)), 0.05
    ),
    "The gain falls by 8% in each record": Fault("gain drift", replace(LOSS, log_gain=lambda p, t: -0.08 * t), 0.077),
    "The third amplitude is 8% higher, and turned by 0.05 rad": Fault(
        "probe amplitude",
        replace(LOSS, amplitude=lambda p, t: (p == 2) * (1.08 * np.exp(0.05j) - 1) * PROBES[2]),
        (1.08 * np.exp(0.05j) * PROBES[2]).real,
    ),
    "An amplifier that saturates, which is none of the causes": Fault(
        None, replace(LOSS, distortion=lambda x: x - 0.04 * x * np.abs(x) + 0.02 * x * x)
    ),
    "Heterodyne: a vacuum variance of 0.485": Fault(
        "vacuum level", replace(HETERODYNE, log_gain=lambda p, t: math.log(0.97) / 2), 0.485
    ),
    "Heterodyne: the phase drifts by 0.15 rad in each record": Fault(
        "phase drift", replace(HETERODYNE, phase=lambda p, t: 0.15 * t), 0.15
    ),
    "Parity: a readout error of 0.02, declared as 0.05": Fault(
        "readout error", replace(PARITY, readout_error=0.02), 0.02, {"readout_error": 0.05}
    ),
    "Counting: displacements 2% larger": Fault("displacement scale", replace(COUNTING, displacement_scale=1.02), 1.02),
}
PARTS = {"usual": USUAL, "absorbed": ABSORBED, "further": FURTHER}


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(PARTS)} (default: all)")
    parser.add_argument("--runs", type=int, default=20, help="of each fault")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    header = [
        "fault",
        f"fail the test, of {options.runs}",
        "named first",
        "pass with its line",
        "size (truth)",
        "instead",
    ]
    for part in options.parts or PARTS:
        table(header, ([label, *row(fault, options.runs)] for label, fault in PARTS[part].items()))
