"""Gate fidelity and leakage: of a measured teleporter, and of a simulated gate in a cavity.

The teleporter's data are those of Drahi et al., Quantum 5, 416 (2021), from github.com/trekut/H1V0. They are not
part of the repository, and are looked for in ../shared/data.
"""

import time

import numpy as np
import workloads
from common import DATA, quiet_fit, run_parts, table
from scipy import linalg

import csqpt_torch as cq

TELEPORTER = DATA / "teleporter" / "quadratures"
SIX_STATES = {
    "Canonical_H": (1, 0),
    "Canonical_V": (0, 1),
    "Diagonal_Plus": (1, 1),
    "Diagonal_Minus": (1, -1),
    "Circular_Plus": (1, 1j),
    "Circular_Minus": (1, -1j),
}
CLASSICAL = 2 / 3  # the best that measuring and preparing again can do


def teleporter() -> None:
    """As a qubit identity on no photon and one photon, corrected for an efficiency of 0.5 and uncorrected."""
    if not TELEPORTER.is_dir():
        print(f"Skipped: the data are not in {TELEPORTER}.")
        return
    probes = []
    for name, ket in SIX_STATES.items():
        phase, quadrature = np.loadtxt(TELEPORTER / f"Data_{name}.txt").T
        probes.append(cq.Probe(ket=list(ket), data=cq.HomodyneSamples(-phase, quadrature)))
    rows = []
    for efficiency in (0.5, 1.0):
        experiment = cq.Experiment(probes, cq.Homodyne(efficiency))
        profile = cq.Profile(experiment, quiet_fit(experiment, n_max=4, n_max_in=1, tolerance=0.01))
        fidelity = profile.gate_fidelity("fock", "identity")
        rows.append([efficiency, _words(fidelity), _words(profile.leakage("fock")), fidelity.lower > CLASSICAL])
    table(["efficiency", "gate fidelity", "leakage", "above 2/3"], rows)


def cavity() -> None:
    """On the binomial code, against the unitary that is nearest to what the lossless gate does there."""
    kraus = workloads.cavity_gate_kraus()
    words = np.zeros((2, kraus.shape[1]))
    words[0, [0, 4]], words[1, 2] = 0.5**0.5, 1
    on_code = words @ kraus @ words.T
    gate = linalg.polar(on_code[0])[0]
    # The six states are a 2-design: their mean of anything quadratic in |ψ⟩⟨ψ| is that of all pure states.
    kets = [np.array(ket) / np.linalg.norm(ket) for ket in SIX_STATES.values()]
    true_fidelity = np.mean([(np.abs(on_code @ ket @ (gate @ ket).conj()) ** 2).sum() for ket in kets])
    true_leakage = 1 - np.mean([(np.abs(on_code @ ket) ** 2).sum() for ket in kets])

    experiment, started = workloads.cavity_gate(), time.process_time()
    result = quiet_fit(experiment, n_max=31)
    print(f"Fitted to {result.gap:.2g} nats after {time.process_time() - started:.0f} s of CPU.", flush=True)
    profile = cq.Profile(experiment, result)

    def row(name: str, truth: float, found: tuple[float, float, float]) -> list[object]:
        return [
            name,
            f"{truth:.4f}",
            _words(found),
            found[0] <= truth <= found[2],
            f"{time.process_time() - started:.0f}",
        ]

    figures = {
        "gate fidelity": (true_fidelity, lambda: profile.gate_fidelity("binomial", gate)),
        "leakage": (true_leakage, lambda: profile.leakage("binomial")),
    }
    rows = (row(name, truth, find()) for name, (truth, find) in figures.items())
    table(["figure", "truth", "found", "covered", "CPU seconds so far"], rows)


def _words(interval: tuple[float, float, float]) -> str:
    lower, estimate, upper = interval
    return f"{estimate:.4f} ({lower:.4f} to {upper:.4f})"


if __name__ == "__main__":
    run_parts(__doc__, {"teleporter": teleporter, "cavity": cavity})
