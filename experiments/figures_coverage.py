"""How often the 95% intervals of a state's or a gate's figures hold the truth, which QuTiP works out."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from common import quiet_fit, table

import csqpt_torch as cq

SIX_STATES = [[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]]
_AXIS = np.linspace(-2.6, 2.6, 15)
HOMODYNE = {"detector": cq.Homodyne(0.8), "samples": 5000}
PARITY = {"detector": cq.Parity(), "displacements": (_AXIS[:, None] + 1j * _AXIS).ravel(), "samples": 45_000}
FIGURES = ("fidelity", "purity", "W(0, 0)", "mean photons", "leakage")

Trial = dict[str, tuple[float, tuple[float, float, float]]]  # for each figure, the truth and the interval


def cat(alpha: complex, levels: int) -> qutip.Qobj:
    return (qutip.coherent(levels, alpha, method="analytic") - qutip.coherent(levels, -alpha, method="analytic")).unit()


def lossy(ket: qutip.Qobj, transmission: float) -> qutip.Qobj:
    decay = qutip.lindblad_dissipator(qutip.destroy(ket.shape[0]))
    return (-np.log(transmission) * decay).expm()(ket.proj())


def compared(figures: Any, rho: qutip.Qobj, ket: qutip.Qobj) -> Trial:
    return {
        "fidelity": (qutip.expect(rho, ket).real, figures.fidelity),
        "purity": (rho.purity(), figures.purity),
        "W(0, 0)": (qutip.wigner(rho, [0.0], [0.0])[0, 0], figures.wigner_origin),
        "mean photons": (qutip.expect(qutip.num(rho.shape[0]), rho).real, figures.mean_photons),
    }


def state(rho: qutip.Qobj, ket: qutip.Qobj, measurement: dict[str, Any]) -> Callable[[int], Trial]:
    def trial(seed: int) -> Trial:
        levels = rho.shape[0]
        experiment = cq.simulate(cq.Process(rho.full(), 1, levels), [0], seed=seed, **measurement)
        profile = cq.Profile(experiment, quiet_fit(experiment, n_max=levels - 1, n_max_in=0))
        return compared(profile.output(target=ket), rho, ket)

    return trial


def heralded_output(seed: int) -> Trial:
    """A photon that was never sent gains another, and then meets 10% loss."""
    experiment = cq.simulate("photon-addition:0.05,attenuation:0.9", [0, 0.2, 0.4], samples=10_000, seed=seed)
    profile = cq.Profile(experiment, quiet_fit(experiment, n_max=4, n_max_in=3, phase_invariant=True))
    two = qutip.basis(5, 2)
    return compared(profile.output("fock:1", target=two), lossy(two, 0.9), two)


def gate(transmission: float, n_max: int, measurement: dict[str, Any]) -> Callable[[int], Trial]:
    def trial(seed: int) -> Trial:
        experiment = cq.simulate(f"attenuation:{transmission},phase-shift:0.7", SIX_STATES, seed=seed, **measurement)
        profile = cq.Profile(experiment, quiet_fit(experiment, n_max=n_max, n_max_in=1))
        truth = (3 + transmission + 2 * transmission**0.5) / 6  # of amplitude damping
        return {"fidelity": (truth, profile.gate_fidelity("fock", "rz:0.7")), "leakage": (0.0, profile.leakage("fock"))}

    return trial


def cases() -> dict[str, Callable[[int], Trial]]:
    small, large, photon = cat(0.8 + 0.6j, 9), cat(1.6 + 0.6j, 16), qutip.basis(7, 1)
    return {
        "pure cat, homodyne": state(small.proj(), small, HOMODYNE),
        "photon after 40% loss, homodyne": state(lossy(photon, 0.6), photon, HOMODYNE),
        "thermal state, homodyne": state(qutip.thermal_dm(7, 0.7), qutip.basis(7, 0), HOMODYNE),
        "pure cat, parity": state(small.proj(), small, PARITY),
        "large cat after 5% loss, parity": state(lossy(large, 0.95), large, PARITY),
        "heralded output for one photon, homodyne": heralded_output,
        "gate with 2% loss, homodyne": gate(0.98, 4, HOMODYNE),
        "gate with 10% loss, parity": gate(0.9, 6, PARITY),
    }


def summary(trials: list[Trial], figure: str) -> str:
    """The runs that cover, and the median width."""
    if figure not in trials[0]:
        return ""
    truth, lower, upper = np.array([(each[figure][0], *each[figure][1][::2]) for each in trials]).T
    covered = (lower - 1e-9 <= truth) & (truth <= upper + 1e-9)  # rounding, where the truth is a limit
    return f"{covered.sum()} ({np.median(upper - lower):.2g})"


def purity_bias(trials: list[Trial]) -> str:
    """The mean of the estimate less the truth, and its standard deviation over the runs."""
    if "purity" not in trials[0]:
        return ""
    errors = [interval[1] - truth for truth, interval in (each["purity"] for each in trials)]
    return f"{np.mean(errors):+.3f} ± {np.std(errors):.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="for each case (default 100)")
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cq.TomographyWarning)

    def row(name: str, trial: Callable[[int], Trial]) -> list[str]:
        trials = [trial(1000 + run) for run in range(options.runs)]  # lower seeds set the thresholds
        return [name, *(summary(trials, figure) for figure in FIGURES), purity_bias(trials)]

    chosen = (row(name, trial) for name, trial in cases().items() if options.only in name)
    table([f"covered, of {options.runs} (median width)", *FIGURES, "error of the purity"], chosen)


if __name__ == "__main__":
    main()
