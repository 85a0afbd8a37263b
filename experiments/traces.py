"""How well temporal_mode = "auto" finds the mode, and how much memory large files need.

    python experiments/traces.py overlap [--runs 20]
    python experiments/traces.py memory [--gigabytes 2]     (writes that much to a temporary folder; not on Windows)
    python experiments/traces.py picture

The traces are drawn here, from closed forms, and not by the package.
"""

import argparse
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from common import table
from scipy import linalg

import csqpt_torch as cq

BASELINE, GAIN = 0.35, 0.02  # volts
IMAGES = Path(__file__).parents[1] / "docs/images"


@dataclass
class Scope:
    """Light in the `mode`, seen through a low-pass filter of so many points, with white electronic noise."""

    mode: np.ndarray
    response_time: float = 0.0
    electronic: float = 0.0  # variance, where the unfiltered vacuum has 1/2

    def __post_init__(self) -> None:
        self.mode = self.mode / np.linalg.norm(self.mode)
        points, keep = len(self.mode), np.exp(-1 / self.response_time) if self.response_time else 0.0
        self.lead = round(8 * self.response_time)  # the filter has seen vacuum before the trace starts
        kernel = (1 - keep) * keep ** np.arange(self.lead + points)
        self.filter = np.tril(linalg.toeplitz(kernel))[self.lead :]
        self.pulse = self.filter[:, self.lead :] @ self.mode
        self.noise = self.filter @ self.filter.T / 2 + self.electronic * np.eye(points)

    def traces(self, quadratures: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        field = rng.normal(0, 0.5**0.5, (len(quadratures), self.filter.shape[1]))
        field[:, self.lead :] += np.outer(quadratures - field[:, self.lead :] @ self.mode, self.mode)
        return self.dark(len(quadratures), rng) + GAIN * field @ self.filter.T

    def vacuum(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.traces(rng.normal(0, 0.5**0.5, count), rng)

    def dark(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = count, len(self.mode)
        return BASELINE + (GAIN * rng.normal(0, self.electronic**0.5, shape) if self.electronic else np.zeros(shape))

    def overlap(self, weights: np.ndarray) -> float:
        """Of the light that these weights measure with the best possible. With white noise, it is weights · mode."""
        best = self.pulse @ np.linalg.solve(self.noise, self.pulse)
        return float(weights @ self.pulse / np.sqrt(best * (weights @ self.noise @ weights)))


def gaussian(points: int = 100, centre: float = 0.4, width: float = 0.06) -> np.ndarray:
    return np.exp(-(((np.arange(points) / points - centre) / width) ** 2) / 2)


def decaying(points: int = 100) -> np.ndarray:
    """A photon that leaves a cavity: a sharp edge, and a tail."""
    time = np.arange(points) / points - 0.25
    return np.exp(-time / 0.12) * (time >= 0)


def coherent(phase: np.ndarray, rng: np.random.Generator, alpha: complex = 0.6 + 0.3j) -> np.ndarray:
    return rng.normal(2**0.5 * (alpha * np.exp(-1j * phase)).real, 0.5**0.5)


def photon(phase: np.ndarray, rng: np.random.Generator, efficiency: float = 0.6) -> np.ndarray:
    """x² has a gamma distribution: of shape 3/2 for one photon, and 1/2 for none."""
    return rng.choice([-1, 1], len(phase)) * np.sqrt(rng.gamma(0.5 + (rng.random(len(phase)) < efficiency)))


def squeezed(phase: np.ndarray, rng: np.random.Generator, factor: float = 0.25) -> np.ndarray:
    return rng.normal(0, np.sqrt((factor * np.cos(phase) ** 2 + np.sin(phase) ** 2 / factor) / 2))


def measured(scope: Scope, light, swept: bool, count: int, seed: int) -> tuple[cq.Experiment, np.ndarray]:  # noqa: ANN001
    """The experiment with the mode found, and the quadratures that were in the true mode."""
    rng = np.random.default_rng(seed)
    phase = np.linspace(0, 2 * np.pi * swept, count, endpoint=False)
    quadratures = light(phase, rng)
    probe = cq.Probe(alpha=0, data=cq.HomodyneTraces(phase, scope.traces(quadratures, rng)))
    return cq.weigh_traces([probe], "auto", scope.vacuum(count, rng)), quadratures


def overlap(runs: int, count: int = 20_000) -> None:
    slow = {"response_time": 2.0, "electronic": 0.01}
    cases = {
        "coherent, one phase": (Scope(gaussian()), coherent, False),
        "coherent, swept": (Scope(gaussian()), coherent, True),
        "coherent, swept, slow detector": (Scope(gaussian(), **slow), coherent, True),
        "photon": (Scope(gaussian()), photon, True),
        "photon with a sharp edge": (Scope(decaying()), photon, True),
        "photon with a sharp edge, slow detector": (Scope(decaying(), **slow), photon, True),
        "squeezed by 6 dB, at the quiet phase": (Scope(gaussian()), squeezed, False),
    }

    def row(name: str) -> list[str]:
        scope, light, swept = cases[name]
        found = [measured(scope, light, swept, count, seed)[0] for seed in range(runs)]
        overlaps = np.array([scope.overlap(each.temporal_mode.weights) for each in found])
        estimated = np.mean([each.temporal_mode.mismatch for each in found])
        warned = sum(any("mode" in warning for warning in each.warnings) for each in found)
        lost = np.mean(1 - overlaps**2)
        return [name, f"{overlaps.mean():.4f}", f"{overlaps.min():.4f}", f"{lost:.2%}", f"{estimated:.2%}", warned]

    table(["light", "mean overlap", "least", "efficiency lost", "as estimated", "runs with a warning"], map(row, cases))


_PEAK = """
import resource, sys, csqpt_torch as cq
mode = cq.load_experiment(sys.argv[1]).temporal_mode
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def memory(gigabytes: float, points: int = 1000, block: int = 2000) -> None:
    rng, scope = np.random.default_rng(0), Scope(gaussian(points))
    traces = scope.traces(photon(np.zeros(block), rng), rng)
    pool = np.concatenate([traces, *(scope.traces(photon(np.zeros(block), rng), rng) for _ in range(4))])

    def write(path: Path, size: float) -> None:
        """Blocks repeat, since only their size matters here."""
        blocks = np.split(pool.astype(np.float32), 5)
        if path.suffix == ".csv":
            for each in blocks:
                with path.open("ab") as file:
                    np.savetxt(file, each, "%.4f", ",")
            path.write_bytes(path.read_bytes() * max(1, round(size / path.stat().st_size)))
            return
        shape = block * round(size / blocks[0].nbytes), points
        with h5py.File(path.with_suffix(".h5"), "w") as file:
            is_npy = path.suffix == ".npy"
            array = (
                np.lib.format.open_memmap(path, "w+", "f4", shape) if is_npy else file.create_dataset("x", shape, "f4")
            )
            for number in range(shape[0] // block):
                array[number * block : (number + 1) * block] = blocks[number % 5]

    def row(name: str, share: float) -> list[str]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, name)
            write(path, share * gigabytes * 1e9)
            np.save(path.with_name("vacuum.npy"), scope.vacuum(5 * block, rng))
            keys = (
                f'temporal_mode = "auto"\nvacuum_file = "vacuum.npy"\n[[probe]]\nalpha = 0\nphase = 0\nfile = "{name}"'
            )
            path.with_name("experiment.toml").write_text(f"[detector]\n{keys}\n")
            # Through a shell that stays, since a child starts with the peak of the process that it was forked from.
            command = ["sh", "-c", '"$@"; true', "sh", sys.executable, "-c", _PEAK, folder]
            peak = float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
            return [path.suffix, f"{path.stat().st_size / 1e9:.2f}", f"{peak / 1e9:.2f}"]

    files = [("a.npy", 1), ("a.h5", 1), ("a.csv", 0.1), ("a.csv", 0.3)]
    table(["format", "file, GB", "peak memory, GB"], (row(*each) for each in files))


def picture() -> None:
    from matplotlib import pyplot

    scope = Scope(decaying(), response_time=2.0, electronic=0.01)
    experiment, _ = measured(scope, photon, True, 20_000, 0)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(8.5, 2.9), layout="constrained")
    rng = np.random.default_rng(1)
    left.plot(np.arange(1, 101), scope.traces(photon(np.zeros(3), rng), rng).T, lw=0.9)
    left.set(xlabel="point of the trace", ylabel="volts")
    left.set_title("Three traces of a single photon", fontsize=11)
    cq.plots.temporal_mode(experiment, ax=right)
    right.plot(np.arange(1, 101), scope.mode, "k:", lw=1, label="the photon's own mode")
    right.legend(fontsize=8, frameon=False)
    figure.savefig(IMAGES / "traces.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("overlap", "memory", "picture"))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--gigabytes", type=float, default=2.0)
    options = parser.parse_args()
    {"overlap": lambda: overlap(options.runs), "memory": lambda: memory(options.gigabytes), "picture": picture}[
        options.part
    ]()
