"""The results of Anis and Lvovsky (2012), through the public interface. Figures go to experiments/output."""

import warnings
from typing import Any

import numpy as np
from common import OUTPUT, in_parallel, quiet_fit, run_parts, table
from matplotlib.figure import Figure

import csqpt_torch as cq
from csqpt_torch import plots

ADDITION = cq.channels.photon_addition(0.1)
CHANNELS = {"identity": cq.channels.identity(), "attenuation": cq.channels.attenuation(0.9), "addition": ADDITION}
PAPER = {"n_max": 8, "phase_invariant": True}
SEEDS = 8


def reconstruct(name: str, seed: int = 0, efficiency: float = 1.0, corrected: bool = True) -> cq.Process:
    """From the paper's four probes of 100,000 samples."""
    experiment = cq.simulate(CHANNELS[name], detector=cq.Homodyne(efficiency), seed=seed)
    return quiet_fit(experiment if corrected else cq.Experiment(experiment.probes), **PAPER).process


def _unit_gain(process: cq.Process, name: str) -> cq.Process:
    """The paper divides photon addition by g². That is no longer a physical process, which is meant here."""
    with warnings.catch_warnings(action="ignore", category=cq.TomographyWarning):
        return cq.Process(process.choi * (10 if name == "addition" else 1), process.dim_in, process.dim_out)


def _errors(name: str, *arguments: Any) -> np.ndarray:
    found, truth = (_unit_gain(p, name) for p in (reconstruct(name, *arguments), CHANNELS[name].process(8)))
    return (found.transition_table() - truth.transition_table()).abs().amax(1).numpy()[1:5]


def _error_table(cases: dict[str, tuple[Any, ...]]) -> None:
    def row(label: str, name: str, *rest: Any) -> list[str]:
        errors = np.array(in_parallel(_errors, [(name, seed, *rest) for seed in range(SEEDS)]))
        return [label, *(f"{np.median(column):.3f} ({column.max():.3f})" for column in errors.T)]

    table(["largest error in the row", *(f"m = {m}" for m in range(1, 5))], (row(k, *v) for k, v in cases.items()))


def _bars(panels: dict[str, cq.Process], columns: int, name: str) -> None:
    rows = len(panels) // columns
    figure = Figure(figsize=(3.7 * columns, 3.4 * rows), layout="constrained")
    for number, (title, process) in enumerate(panels.items(), 1):
        plots.transition_bars(process, ax=figure.add_subplot(rows, columns, number, projection="3d")).set_title(title)
    _save(figure, name)


def _save(figure: Figure, name: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=80)


def processes() -> None:
    """Theory beside reconstruction."""
    panels = {f"{name}: theory": _unit_gain(channel.process(6, n_max_in=5), name) for name, channel in CHANNELS.items()}
    panels |= {f"{name}: reconstructed": _unit_gain(reconstruct(name).crop(6, n_max_in=5), name) for name in CHANNELS}
    _bars(panels, 3, "processes")
    _error_table({name: (name,) for name in CHANNELS})


def efficiency() -> None:
    """Photon addition behind a lossy detector."""
    cases = {
        f"η = {eta}, {'corrected' if corrected else 'uncorrected'}": ("addition", eta, corrected)
        for eta in (0.75, 0.55)
        for corrected in (True, False)
    }
    panels = {label: reconstruct(name, 0, *rest).crop(6, n_max_in=5) for label, (name, *rest) in cases.items()}
    _bars({label: _unit_gain(process, "addition") for label, process in panels.items()}, 4, "efficiency")
    _error_table(cases)


def from_marginals(alpha_max: float, n_max: int) -> cq.Process:
    """Exact marginals, weighted as 100,000 samples a probe, and fitted far below the statistical tolerance."""
    experiment = cq.simulate(ADDITION, np.linspace(0, alpha_max, 4), noiseless=True)
    return quiet_fit(experiment, n_max=n_max, phase_invariant=True, method="newton", tolerance=1e-3).process


def cutoff() -> None:
    """Worst-case fidelity over inputs below the second cut-off."""
    figure, cutoffs, rows = Figure(figsize=(11, 6.6), layout="constrained"), range(2, 9), []
    for column, alpha_max in enumerate((0.4, 0.6)):
        ax, fits = figure.add_subplot(2, 2, column + 1), {n: from_marginals(alpha_max, n) for n in cutoffs}
        for keep in (None, 3, 4, 5, 6):
            values = {
                n: cq.worst_case_root_fidelity(process.crop(keep or n), ADDITION, n_max_in=(keep or n) - 1)
                for n, process in fits.items()
                if n >= (keep or 0)
            }
            label = f"second cut-off {keep}" if keep else "no second cut-off"
            ax.plot(list(values), list(values.values()), "o--" if keep else "ko-", markersize=4, label=label)
            rows.append([alpha_max, keep or "none", *(f"{values[n]:.4f}" if n in values else "" for n in cutoffs)])
        ax.set(xlabel="cut-off", ylabel="worst-case root fidelity", title=f"α_max = {alpha_max}", ylim=(0.65, 1.01))
        ax.legend(fontsize=9)
    for column, n_max in enumerate((3, 8)):
        ax = plots.transition_table(_unit_gain(fits[n_max], "addition"), ax=figure.add_subplot(2, 2, column + 3))
        ax.images[0].colorbar.set_label("")
        ax.set_title(f"P(m→k) / g² at α_max = 0.6, cut-off {n_max}")
    _save(figure, "cutoff")
    table(["α_max", "second cut-off", *(f"cut-off {n}" for n in cutoffs)], rows)


def convergence() -> None:
    """The paper's iterations beside ours, on photon addition."""
    experiment = cq.simulate(ADDITION, detector=cq.Homodyne(0.75))
    dilutions = {"plain, μ = 1": 1.0, "diluted, μ = 0.5": 0.5, "diluted, μ = 0.99": 0.99, "over-relaxed": "adaptive"}
    results = {
        label: quiet_fit(experiment, **PAPER, method="rer-plain", dilution=dilution, max_iterations=20_000)
        for label, dilution in dilutions.items()
    }
    results |= {method: quiet_fit(experiment, **PAPER, method=method) for method in ("rer", "auto")}
    top = quiet_fit(experiment, **PAPER, method="newton", tolerance=1e-4).history[-1, 2]
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    plots.convergence(results, ax=figure.subplots())
    _save(figure, "convergence")

    def steps(history: np.ndarray, reached: np.ndarray) -> str:
        return f"{history[reached.argmax(), 0]:,.0f}" if reached.any() else f"over {history[-1, 0]:,.0f}"

    histories = {label: result.history for label, result in results.items()}
    rows = (
        [k, *(steps(h, top - h[:, 2] < n) for n in (10, 0.1)), steps(h, h[:, 3] <= 0.1)] for k, h in histories.items()
    )
    table(["iteration", "steps to 10 nats", "to 0.1 nat", "to certify 0.1 nat"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (processes, efficiency, cutoff, convergence)})
