"""Wigner grids of a lossy Kerr process, drawn with QuTiP: coverage, and the level of the test of fit.

python experiments/grids.py coverage --runs 100
python experiments/grids.py faults
python experiments/grids.py picture
python experiments/grids.py measured

The last fits grids from github.com/Qcrew/Valadares-NC-FAR and github.com/quantshah/qst-cgan. They are not part of the
repository, and are looked for in ../shared/data.
"""

import argparse
import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import qutip
from common import DATA, quiet_fit, table

import csqpt_torch as cq
from csqpt_torch._detectors.grids.detector import readings_of

TRANSMISSION, KERR = 0.8, 0.4
PROBES = (0, 0.35, 0.6j, -0.8, 0.7 - 0.7j)
RE, IM = np.linspace(-2.6, 2.8, 23), np.linspace(2.7, -2.5, 21)  # off centre, and one downwards
NOISE = 0.03  # in parity
FULL_SCALE, BACKGROUND = -0.42, 0.13  # of the runs with a vacuum's grid
_LEVELS = 20


def lossy_kerr(rho: qutip.Qobj) -> qutip.Qobj:
    """Loss, and then exp(iχ n(n − 1))."""
    a, n = qutip.destroy(_LEVELS), qutip.num(_LEVELS)
    kraus, output = (np.log(TRANSMISSION) / 2 * n).expm(), 0 * rho
    for lost in range(1, _LEVELS + 1):
        output += kraus * rho * kraus.dag()
        kraus = kraus * a * np.sqrt((1 - TRANSMISSION) / lost)
    turn = (1j * KERR * n * (n - 1)).expm()
    return turn * output * turn.dag()


@functools.cache
def parities(alpha: complex) -> np.ndarray:
    """With rows along IM."""
    return np.pi / 2 * qutip.wigner(lossy_kerr(qutip.coherent_dm(_LEVELS, alpha)), RE, IM, g=2)


def drawn(seed: int, *, with_vacuum: bool = False) -> cq.Experiment:
    """The noise is not declared."""
    rng = np.random.default_rng(seed)
    full_scale, background = (FULL_SCALE, BACKGROUND) if with_vacuum else (1, 0)

    def grid(alpha: complex) -> cq.WignerGrid:
        return cq.WignerGrid(RE, IM, background + full_scale * rng.normal(parities(alpha), NOISE))

    probes = [cq.Probe(alpha=alpha, data=grid(alpha)) for alpha in PROBES]
    return cq.Experiment(probes, cq.Wigner(vacuum=grid(0)) if with_vacuum else cq.Wigner(full_scale=1))


FIGURES = {  # ⟨j|𝓔(|m⟩⟨n|)|k⟩ by (m, n, j, k), and its part
    "P(0→0)": ((0, 0, 0, 0), "real"),
    "P(1→1)": ((1, 1, 1, 1), "real"),
    "P(2→2)": ((2, 2, 2, 2), "real"),
    "Im ⟨1\\|E(\\|1⟩⟨2\\|)\\|2⟩": ((1, 2, 1, 2), "imag"),
}


def truth(indices: tuple[int, ...], part: str) -> float:
    m, n, j, k = indices
    return getattr(lossy_kerr(qutip.projection(_LEVELS, m, n))[j, k], part)


def coverage(runs: int, with_vacuum: bool) -> None:
    true = np.array([truth(*figure) for figure in FIGURES.values()])
    ends, p_values, noises, doubts = [], [], [], 0
    for seed in range(runs):
        experiment = drawn(seed, with_vacuum=with_vacuum)
        result = quiet_fit(experiment, phase_invariant=True)
        with warnings.catch_warnings(action="ignore", category=cq.TomographyWarning):
            profile = cq.Profile(experiment, result)
            ends.append([profile.element(*indices, part=part) for indices, part in FIGURES.values()])
        p_values.append(result.fit_p_value)
        noises += [readings_of(experiment.detector, probe.data).sigma[0] for probe in experiment.probes]
        doubts += bool(result.warnings)
    lower, _, upper = np.transpose(ends, (2, 0, 1))
    covered = ((lower <= true + 1e-9) & (true - 1e-9 <= upper)).sum(axis=0)
    rows = zip(FIGURES, true.round(3), covered, np.median(upper - lower, axis=0).round(3), strict=True)
    table(["figure", "truth", f"covered, of {runs}", "median width"], rows)
    print(f"\nThe test of fit rejected {sum(p < 0.01 for p in p_values)} of {runs}; {doubts} had any warning.")
    print(f"Estimated over true noise: {np.mean(noises) / NOISE:.3f} ± {np.std(noises) / NOISE:.3f} a grid.")


def faults() -> None:
    """Each fault once, in grids of the same process."""

    def outputs(re: np.ndarray, im: np.ndarray) -> np.ndarray:
        return np.array([np.pi / 2 * qutip.wigner(lossy_kerr(qutip.coherent_dm(_LEVELS, a)), re, im, g=2) for a in few])

    few, axis = (0, 0.5j, -0.6), np.linspace(-2.6, 2.6, 21)
    right = outputs(axis, axis)
    cases = {
        "full scale 0.85": 0.85 * right,
        "full scale −1": -right,
        "background 0.03": right + 0.03,
        "centre [0.12, −0.08]": outputs(axis - 0.12, axis + 0.08),
        "displacement scale 1.1": outputs(1.1 * axis, 1.1 * axis),
        "axes x and p": outputs(axis / 2**0.5, axis / 2**0.5) / 2,
        "transposed": right.transpose(0, 2, 1),
    }

    def row(fault: str) -> tuple[str, str]:
        values = np.random.default_rng(0).normal(cases[fault], NOISE)
        probes = [cq.Probe(alpha=a, data=cq.WignerGrid(axis, axis, own)) for a, own in zip(few, values, strict=True)]
        result = quiet_fit(cq.Experiment(probes, cq.Wigner(full_scale=1)), phase_invariant=True)
        found = [
            f"{each.cause} {np.round(each.size, 2)} ({each.score:.0f})" for each in result.diagnosis if each.explains
        ]
        return fault, "; ".join(found[:3])

    table(["fault", "causes that explain it, with their sizes and scores"], map(row, cases))


def _loaded(detector: str, probe: str) -> cq.Experiment:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        file = Path(folder, "experiment.toml")
        file.write_text(f"[detector]\nkind = 'wigner'\n{detector}\n[[probe]]\nalpha = 0\n{probe}\n")
        return cq.load_experiment(file)


def measured() -> None:
    """Two cavity states against their authors' reconstructions, and a grid with no calibration."""
    if not DATA.is_dir():
        print(f"Skipped: the data are not in {DATA}.")
        return
    rows, doubts = [], []
    for name in ("start", "half"):
        file = (DATA / f"cavity/{name}.h5").as_posix()
        experiment = _loaded(f"phase_sign = -1\nvacuum_file = '{file}'", f"file = '{file}'\ntranspose = true")
        published = np.load(DATA / f"cavity/{name}_published.npy")
        for n_max in (None, 5, 6, 7):
            result = quiet_fit(experiment, n_max=n_max, n_max_in=0)
            found = result.process.choi.numpy()
            levels = max(len(found), len(published))
            states = (qutip.Qobj(np.pad(rho, (0, levels - len(rho)))) for rho in (found, published))
            cutoff = n_max or f"{len(found) - 1}, automatic"
            rows.append([name, cutoff, f"{qutip.fidelity(*states) ** 2:.3f}", f"{result.fit_p_value:.2g}"])
        doubts += experiment.warnings
    table(["state", "cut-off", "squared fidelity to the authors' state", "p-value"], rows)

    folder = (DATA / "snap-grid").as_posix()
    axes = f"columns = {{ re = '{folder}/xvector.npy', im = '{folder}/yvector.npy' }}"
    experiment = _loaded("", f"file = '{folder}/wigner_data.npy'\n{axes}")
    print(f"\nThe grid with no calibration has the p-value {quiet_fit(experiment, n_max_in=0).fit_p_value:.2g}.\n")
    print(*doubts, *experiment.warnings, sep="\n")


def picture() -> None:
    """A cat state."""
    from matplotlib import pyplot

    axis = np.linspace(-3, 3, 41)
    cat = (qutip.coherent(_LEVELS, 1.3 + 0.5j) + 1j * qutip.coherent(_LEVELS, -1.3 - 0.5j)).unit()
    values = np.random.default_rng(0).normal(np.pi / 2 * qutip.wigner(cat, axis, axis, g=2), 0.03)
    probe = cq.Probe(alpha=0, data=cq.WignerGrid(axis, axis, values), label="a cat")
    experiment = cq.Experiment([probe], cq.Wigner(full_scale=1))
    result = quiet_fit(experiment, n_max_in=0)
    cq.plots.grids(experiment, result)
    pyplot.savefig(Path(__file__).parents[1] / "docs/images/grids.png", dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("coverage", "faults", "measured", "picture"))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--vacuum", action="store_true", help="take the scale and the background from a vacuum's grid")
    options = parser.parse_args()
    if options.part == "picture":
        picture()
    elif options.part == "measured":
        measured()
    elif options.part == "faults":
        faults()
    else:
        coverage(options.runs, options.vacuum)
