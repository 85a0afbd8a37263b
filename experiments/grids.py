"""Wigner grids of a lossy Kerr process, drawn with QuTiP: coverage, and the level of the test of fit.

python experiments/grids.py coverage --runs 100 [--vacuum | --characteristic]
python experiments/grids.py noise --runs 20
python experiments/grids.py constants --runs 4
python experiments/grids.py padding
python experiments/grids.py faults
python experiments/grids.py picture
python experiments/grids.py measured

The last fits grids from github.com/Qcrew/Valadares-NC-FAR and github.com/quantshah/qst-cgan. They are not part of the
repository, and are looked for in ../shared/data.
"""

import argparse
import functools
import importlib
import itertools
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import qutip
from common import DATA, quiet_fit, table

import csqpt_torch as cq
from csqpt_torch._detectors.grids import scatter
from csqpt_torch._detectors.grids.detector import readings_of
from csqpt_torch._detectors.grids.record import scatter_of

TRANSMISSION, KERR = 0.8, 0.4
PROBES = (0, 0.35, 0.6j, -0.8, 0.7 - 0.7j)
RE, IM = np.linspace(-2.6, 2.8, 23), np.linspace(2.7, -2.5, 21)  # off centre, and one downwards
NOISE = 0.03  # in parity
FULL_SCALE, BACKGROUND = -0.42, 0.13  # of the runs with a vacuum's grid
_LEVELS = 20
_WIDER = 1.5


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


@functools.cache
def characteristic(alpha: complex) -> np.ndarray:
    """χ(β) = Tr[ρD(β)] at the same points, stretched as far as χ is wider than W. D(β) needs more levels than ρ."""
    rho = lossy_kerr(qutip.coherent_dm(_LEVELS, alpha)).full()
    operators = [[qutip.displace(4 * _LEVELS, _WIDER * (x + 1j * y))[:_LEVELS, :_LEVELS] for x in RE] for y in IM]
    return np.einsum("yxmn,nm->yx", operators, rho)


def drawn_characteristic(seed: int) -> cq.Experiment:
    """Both parts, with the same undeclared noise."""
    rng = np.random.default_rng(seed)
    probes = []
    for alpha in PROBES:
        parts = rng.normal([characteristic(alpha).real, characteristic(alpha).imag], NOISE)
        probes.append(cq.Probe(alpha=alpha, data=cq.CharacteristicGrid(_WIDER * RE, _WIDER * IM, *parts)))
    return cq.Experiment(probes, cq.Characteristic())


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


def coverage(runs: int, draw: Callable[[int], cq.Experiment]) -> None:
    true = np.array([truth(*figure) for figure in FIGURES.values()])
    ends, p_values, noises, notices = [], [], [], 0
    for seed in range(runs):
        experiment = draw(seed)
        result = quiet_fit(experiment, phase_invariant=True)
        with warnings.catch_warnings(action="ignore", category=cq.TomographyWarning):
            profile = cq.Profile(experiment, result)
            ends.append([profile.element(*indices, part=part) for indices, part in FIGURES.values()])
        p_values.append(result.fit_p_value)
        noises += [readings_of(experiment.detector, probe.data.planes[0]).sigma[0] for probe in experiment.probes]
        notices += bool(result.warnings)
    lower, _, upper = np.transpose(ends, (2, 0, 1))
    covered = ((lower <= true + 1e-9) & (true - 1e-9 <= upper)).sum(axis=0)
    rows = zip(FIGURES, true.round(3), covered, np.median(upper - lower, axis=0).round(3), strict=True)
    table(["figure", "truth", f"covered, of {runs}", "median width"], rows)
    print(f"\nThe test of fit rejected {sum(p < 0.01 for p in p_values)} of {runs}; {notices} had any warning.")
    print(f"Estimated over true noise: {np.mean(noises) / NOISE:.3f} ± {np.std(noises) / NOISE:.3f} a grid.")


GATE_AXIS, SHOTS = np.linspace(-2.62, 2.62, 21), 1000
GATE_SHIFTS = (-0.41, -0.642, 0.634, 0.405)  # with three SNAP gates between them, a logical X on the binomial code
GATE_SNAPS = (
    (-1.015, -0.172, 0.89, 1.969, -1.276, 1.828, -1.374, 1.803, -1.002),
    (-1.386, 1.507, -0.429, 0.783, -3.197, 3.045, 2.794, -2.8, 2.395),
    (-3.215, -2.369, -1.347, -0.259, 2.811, -0.391, -3.598, -0.406, -2.217),
)
GRADES = {0.932: (0.99, 6e-4), 0.974: (0.9965, 2e-4), 0.991: (0.999, 5e-5), 0.997: (1.0, 0.0)}  # by the fidelity
_GATE_LEVELS = 50


@functools.cache
def gate_parities(grade: float) -> np.ndarray:
    """For 5 × 5 probes. Each SNAP gate is followed by the grade's loss and dephasing."""
    transmission, dephasing = GRADES[grade]
    n, side = np.arange(_GATE_LEVELS), np.linspace(-1.5, 1.5, 5)
    losses = cq.channels.attenuation(transmission).action.kraus(_GATE_LEVELS, 1)[:, :_GATE_LEVELS]
    grids = []
    for alpha in np.add.outer(side, 1j * side).ravel():
        rho = qutip.coherent_dm(_GATE_LEVELS, alpha + GATE_SHIFTS[0]).full()
        for angles, beta in zip(GATE_SNAPS, GATE_SHIFTS[1:], strict=True):
            phases = np.pad(angles, (0, _GATE_LEVELS - len(angles)))
            rho = rho * np.exp(1j * (phases[:, None] - phases) - dephasing * (n[:, None] - n) ** 2)
            kraus = qutip.displace(_GATE_LEVELS, beta).full() @ losses
            rho = (kraus @ rho @ kraus.conj().mT).sum(axis=0)
        grids.append(np.pi / 2 * qutip.wigner(qutip.Qobj(rho), GATE_AXIS, GATE_AXIS, g=2))
    return np.array(grids)


def averaged_shots(parity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return 2 * rng.binomial(SHOTS, ((1 + parity) / 2).clip(0, 1)) / SHOTS - 1


def estimates(axis: np.ndarray, grids: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each grid's noise: as the fit takes it, on its own, and by the smooth series alone. And whether one warns."""
    probes = [cq.Probe(alpha=0, data=cq.WignerGrid(axis, axis, grid)) for grid in grids]
    experiment = cq.Experiment(probes, cq.Wigner(full_scale=1))
    records = [probe.data for probe in experiment.probes]
    found = [
        (
            readings_of(experiment.detector, each).sigma[0],
            scatter_of(each).noise,
            scatter_of(each.with_first_noise()).noise,
        )
        for each in records
    ]
    return np.transpose(found), any("The noise of" in warning for warning in experiment.warnings)


def gate_ratios(grade: float, runs: int, *, is_gaussian: bool) -> np.ndarray:
    """Estimate over truth, with the axes (the three `estimates`, run, grid)."""
    parity, ratios = gate_parities(grade), []
    true = SHOTS**-0.5 if is_gaussian else np.sqrt((1 - parity**2).mean(axis=(1, 2)) / SHOTS)
    for seed in range(runs):
        rng = np.random.default_rng([seed, round(1000 * grade)])
        ratios.append(estimates(GATE_AXIS, rng.normal(parity, true) if is_gaussian else averaged_shots(parity, rng))[0])
    return np.swapaxes(ratios, 0, 1) / true


@functools.cache
def other_states() -> dict[str, qutip.Qobj]:
    def cat(alpha: complex, legs: int = 2) -> qutip.Qobj:
        return sum(qutip.coherent(60, alpha * np.exp(2j * np.pi * leg / legs)) for leg in range(legs)).unit().proj()

    return {
        "vacuum": qutip.fock_dm(2, 0),
        "coherent, off centre": qutip.coherent_dm(40, 1.4 - 1.1j),
        "thermal": qutip.thermal_dm(30, 1),
        "squeezed": (qutip.squeeze(60, 0.8j) * qutip.fock(60, 0)).proj(),
        "7 photons": qutip.fock_dm(8, 7),
        "16 photons": qutip.fock_dm(17, 16),
        "cat": cat(1.5 + 1.5j),
        "compass": cat(2.3, 4),
        "two cats, mixed": 0.6 * cat(2.2) + 0.4 * cat(1.2 + 1.7j, 3),
        "random, rank 3": qutip.rand_dm(10, distribution="ginibre", rank=3, seed=1),
    }


def other_ratios(points: int, reach: float, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """For single grids of each state, at three levels of noise: the three ratios, and whether a warning came."""
    axis, rng = np.linspace(-reach, reach, points), np.random.default_rng(0)
    ratios, warned = [], []
    for state in other_states().values():
        parity = np.pi / 2 * qutip.wigner(state, axis, axis, g=2)
        for level in np.repeat([0.005, 0.03, 0.15], runs):
            found, warns = estimates(axis, rng.normal(parity, level)[None])
            ratios.append(found[:, 0] / level)
            warned.append(warns)
    return np.transpose(ratios), np.array(warned)


def noise(runs: int) -> None:
    """The estimated noise over the true one."""
    rows = []
    for grade, is_gaussian in itertools.product(GRADES, (False, True)):
        used, own, smooth = gate_ratios(grade, runs, is_gaussian=is_gaussian)
        spans = (f"{each.mean():.3f}, from {each.min():.2f} to {each.max():.2f}" for each in (used, own, smooth))
        rows.append([grade, "Gaussian" if is_gaussian else "shots", *spans, (abs(used - 1) > 0.1).sum()])
    table(["fidelity", "noise", "as used", "each alone", "smooth series alone", f"of {25 * runs}, off by 10%"], rows)

    grids = averaged_shots(np.concatenate([gate_parities(grade) for grade in GRADES]), np.random.default_rng(0))
    started = time.process_time()
    cq.Experiment([cq.Probe(alpha=0, data=cq.WignerGrid(GATE_AXIS, GATE_AXIS, grid)) for grid in grids], cq.Wigner(1))
    print(f"\n{len(grids)} grids took {time.process_time() - started:.2f} s of CPU time.\n")

    rows = []
    for points, reach in ((11, 2.5), (17, 3), (21, 2.62), (21, 4), (31, 3.5), (41, 4)):
        (used, _, smooth), warned = other_ratios(points, reach, max(runs // 5, 1))
        silent = abs(used[~warned] - 1)
        worst = f"{silent.max():.0%}" if len(silent) else ""
        counts = len(used), warned.sum(), (silent > 0.1).sum(), worst, (abs(smooth - 1) > 0.1).sum()
        rows.append([f"{points} × {points} to ±{reach}", *counts])
    table(["grid", "grids", "warned", "silent, off by 10%", "worst of the silent", "smooth series, off by 10%"], rows)


def constants(runs: int) -> None:
    """Each constant of the Fock series at another value, on single grids."""
    trials = {
        "_KET_LEVELS": (20, 36),
        "_MIXED_LEVELS": (12, 20),
        "_POINTS_A_LEVEL": (16,),
        "_FIRST_LEVELS": (8, 20),
        "_KET_STEPS": (1, 6),
        "_KET_RIDGE": (1e-6, 1e-2),
        "_TANGENT_RIDGE": (1e-9, 1e-4),
        "_SPARE_LEVELS": (1, 4),
        "_FOCK_GAIN": (0.85, 1.1),
    }
    rows = []
    for name, value in [("TOLERANCE", scatter.TOLERANCE), *((key, each) for key in trials for each in trials[key])]:
        importlib.reload(scatter)  # which empties its caches
        with mock.patch.object(scatter, name, value):
            gate = np.array([gate_ratios(grade, runs, is_gaussian=False)[1] for grade in (0.932, 0.997)])
            (other, _, _), warned = other_ratios(21, 3.2, runs)
        silent = (abs(other[~warned] - 1) > 0.1).sum()
        rows.append([name, value, f"{gate.mean():.3f} ± {gate.std():.3f}", warned.sum(), silent])
    table(["constant", "value", "gate", "other states: warned", "silent, off by 10%"], rows)


def aborted() -> None:
    """Padding that is missed, and whole grids that are taken for padded."""
    rng, rows = np.random.default_rng(0), []
    for fill, count in itertools.product((0, 0.03, -999, np.nan, "last value", "last line"), (5, 10, 32, 105)):
        missed = np.zeros(2, dtype=int)
        for parity in gate_parities(0.974):
            for kind, values in enumerate((rng.normal(parity, NOISE).ravel(), averaged_shots(parity, rng).ravel())):
                step = {"last value": 1, "last line": len(parity)}.get(fill)
                for index in range(len(values) - count, len(values)):
                    values[index] = values[index - step] if step else fill
                grid = cq.WignerGrid(GATE_AXIS, GATE_AXIS, np.rot90(values.reshape(parity.shape), rng.integers(4)))
                missed[kind] += not grid.aborted or grid.events > len(values) - count
        rows.append([fill, count, *missed])
    table(["padding", "points", "missed of 25, Gaussian noise", "missed of 25, shots"], rows)

    forms = {
        "as computed": lambda parity: parity,
        "on a background": lambda parity: 3 - 2 * parity,
        "single precision": lambda parity: parity.astype(np.float32),
        **{f"{digits} decimals": functools.partial(np.round, decimals=digits) for digits in (2, 3, 6, 12)},
        "noise below the rounding": lambda parity: rng.normal(parity, 0.003).round(2),
        "Gaussian noise": lambda parity: rng.normal(parity, NOISE),
        "shots": lambda parity: averaged_shots(parity, rng),
        "single shots": lambda parity: rng.binomial(1, ((1 + parity) / 2).clip(0, 1)),
    }
    axes = [np.linspace(-reach, reach, points) for reach, points in ((2.6, 21), (4, 21), (6, 41), (7.9, 17), (7.9, 81))]
    whole = [
        (re, im, np.pi / 2 * qutip.wigner(state, re, im, g=2))
        for state, re in itertools.product(other_states().values(), axes)
        for im in (re, np.linspace(-1, 1, 7))
    ]
    counts = [
        (name, sum(bool(cq.WignerGrid(re, im, form(parity)).aborted) for re, im, parity in whole))
        for name, form in forms.items()
    ]
    table(["whole grids", f"misjudged, of {len(whole)}"], counts)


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
    rows, notices = [], []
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
        notices += experiment.warnings
    table(["state", "cut-off", "squared fidelity to the authors' state", "p-value"], rows)

    folder = (DATA / "snap-grid").as_posix()
    axes = f"columns = {{ re = '{folder}/xvector.npy', im = '{folder}/yvector.npy' }}"
    experiment = _loaded("", f"file = '{folder}/wigner_data.npy'\n{axes}")
    print(f"\nThe grid with no calibration has the p-value {quiet_fit(experiment, n_max_in=0).fit_p_value:.2g}.\n")
    print(*notices, *experiment.warnings, sep="\n")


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
    parser.add_argument("part", choices=("coverage", "noise", "constants", "padding", "faults", "measured", "picture"))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--vacuum", action="store_true", help="take the scale and the background from a vacuum's grid")
    parser.add_argument("--characteristic", action="store_true", help="measure χ(β) in place of the Wigner function")
    options = parser.parse_args()
    if options.part == "picture":
        picture()
    elif options.part == "measured":
        measured()
    elif options.part == "noise":
        noise(options.runs)
    elif options.part == "constants":
        constants(options.runs)
    elif options.part == "padding":
        aborted()
    elif options.part == "faults":
        faults()
    elif options.characteristic:
        coverage(options.runs, drawn_characteristic)
    else:
        coverage(options.runs, functools.partial(drawn, with_vacuum=options.vacuum))
