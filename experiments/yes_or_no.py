"""Whether intervals, the test of fit and the diagnosis can be trusted for yes-or-no counting.

    python experiments/yes_or_no.py trust [--runs 100]
    python experiments/yes_or_no.py picture

The counts are drawn here, from Poisson's formula, and not by the package.
"""

import argparse
from pathlib import Path

import numpy as np
from common import quiet_fit, table
from scipy import stats

import csqpt_torch as cq

TRANSMISSION, TURN, ERRORS = 0.7, 0.5, (0.08, 0.02)
PROBES, PHOTONS, SHOTS = (0, 0.25, 0.5j), (0, 1, 2), 500


def chance_of_yes(alpha: complex, beta: np.ndarray, photons: np.ndarray) -> np.ndarray:
    """Behind a lossy phase shift."""
    output = alpha * np.sqrt(TRANSMISSION) * np.exp(1j * TURN)
    exact = stats.poisson.pmf(photons, np.abs(output - beta) ** 2)
    return exact * (1 - ERRORS[0]) + (1 - exact) * ERRORS[1]


def grid(points: int, reach: float) -> np.ndarray:
    return np.add.outer(1j * np.linspace(-reach, reach, points), np.linspace(-reach, reach, points)).ravel()


def drawn(seed: int) -> cq.Experiment:
    rng, square = np.random.default_rng(seed), grid(7, 1.5)
    beta, photons = np.tile(square, len(PHOTONS)), np.repeat(PHOTONS, len(square))
    yeses = (rng.binomial(SHOTS, chance_of_yes(alpha, beta, photons)) for alpha in PROBES)
    records = (cq.YesNoCounts(beta, photons, yes, SHOTS - yes) for yes in yeses)
    probes = [cq.Probe(alpha=alpha, data=record) for alpha, record in zip(PROBES, records, strict=True)]
    return cq.Experiment(probes, cq.YesNo(readout_error=ERRORS))


def trust(runs: int) -> None:
    covered = rejected = diagnosed = 0
    for seed in range(runs):
        experiment = drawn(seed)
        result = quiet_fit(experiment, n_max=4, phase_invariant=True)
        lower, _, upper = cq.Profile(experiment, result).transition(1, 1)
        covered += lower <= TRANSMISSION <= upper
        rejected += result.fit_p_value < 0.01
        diagnosed += bool(result.diagnosis)
    table(["runs", "P(1→1) covered", "fit rejected", "a fault named"], [[runs, covered, rejected, diagnosed]])
    misdeclared = cq.Experiment(drawn(0).probes, cq.YesNo(readout_error=ERRORS[1]))
    print("\nWith readout_error = 0.02:", *quiet_fit(misdeclared, n_max=4, phase_invariant=True).warnings, sep="\n")


def picture() -> None:
    from matplotlib import pyplot

    rng, beta = np.random.default_rng(0), grid(25, 2.4)
    figure, panels = pyplot.subplots(1, 3, figsize=(8.5, 2.8), layout="constrained", sharey=True)
    for ax, n in zip(panels, PHOTONS, strict=True):
        share = rng.binomial(SHOTS, chance_of_yes(0.5j, beta, np.array(n))).reshape(25, 25) / SHOTS
        image = ax.imshow(share, origin="lower", extent=(-2.5, 2.5, -2.5, 2.5), vmin=0, vmax=1)
        ax.set(xlabel="Re β", title=f"exactly {n}?")
    panels[0].set_ylabel("Im β")
    figure.colorbar(image, label="share of yes")
    figure.savefig(Path(__file__).parents[1] / "docs/images/yes-or-no.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("trust", "picture"))
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    if options.part == "trust":
        trust(options.runs)
    else:
        picture()
