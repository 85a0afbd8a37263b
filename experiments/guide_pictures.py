"""The pictures of the pages on gates and on states, from the examples on those pages. It prints their summaries."""

from pathlib import Path

from common import quiet_fit
from matplotlib import pyplot

import csqpt_torch as cq

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
_DPI = 80


def main() -> None:
    experiment = cq.simulate("attenuation:0.93,phase-shift:1.5", [0, 0.2, 0.4], samples=20_000)
    gate = quiet_fit(experiment, n_max=3, phase_invariant=True, code="fock", gate="S", intervals=True)
    figure, ax = pyplot.subplots(figsize=(4.8, 3.9), layout="constrained")
    cq.plots.pauli_transfer_matrix(gate, ax=ax)
    figure.savefig(IMAGES / "pauli.png", dpi=_DPI)

    experiment = cq.simulate("photon-addition:0.1,attenuation:0.8", [0], samples=5000)
    state = quiet_fit(experiment, n_max=4, n_max_in=0, target_state="fock:1", intervals=True)
    figure, pair = pyplot.subplots(ncols=2, figsize=(7.5, 3.2), layout="constrained")
    cq.plots.state(state, ax=pair)
    figure.savefig(IMAGES / "state.png", dpi=_DPI)
    print(gate, state, sep="\n\n")


if __name__ == "__main__":
    main()
