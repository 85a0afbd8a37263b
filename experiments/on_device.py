"""A device's results and times beside the CPU's. The exit status is 1 if any result differs."""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import timed
import torch
from common import quiet_fit, table

import csqpt_torch as cq

_ROUNDING = 1e-4  # nats, in a log-likelihood
_INTERVAL_SHARE = 0.05  # of an interval's width. Each end is found to 2%, on either device.
_REPLICAS = 8
_REPLICA_SHARE = 0.5  # of the replicas' spread. A gap of 0.1 nat leaves a value open by 0.45 standard deviations.
_PROBES = [0, 0.4, 0.5j, -0.4 + 0.3j, 0.3 - 0.6j, -0.5 - 0.4j]
_PAIRS = [(0, 0), (0.3, 0), (0, 0.3), (0.2, 0.2j), (0.25, -0.2), (0.2j, 0.3)]


class Case(NamedTuple):
    """A problem, the settings to add to its own, and whether to compare its intervals and replicas too."""

    problem: Callable[[], timed.Problem]
    settings: dict[str, Any]
    error_bars: bool = False


def _benchmark(name: str) -> Callable[[], timed.Problem]:
    return lambda: timed.PROBLEMS[name](0)


def _seen_by(detector: Any) -> Callable[[], timed.Problem]:
    return lambda: (cq.simulate("kerr,attenuation", _PROBES, samples=20_000, detector=detector), {"n_max": 6})


_SOLVERS = ("rer", "rer-plain", "newton", "lbfgs", "adam", "projected")
CASES = {
    "reference": Case(_benchmark("reference"), {}, error_bars=True),
    **{method: Case(_benchmark("attenuation"), {"method": method}) for method in _SOLVERS},
    "heterodyne": Case(_seen_by(cq.Heterodyne()), {}),
    "parity": Case(_seen_by(cq.Parity()), {}),
    "counting": Case(_seen_by(cq.Counting()), {}),
    "two-modes": Case(lambda: (cq.simulate("beam-splitter", _PAIRS, samples=5000), {"n_max": 2}), {}),
    "unbinned": Case(_benchmark("2,000,000 samples"), {"exact": True}),
    "cut-off-30": Case(_benchmark("phase-invariant, cut-off 30"), {}),
    "no-symmetry": Case(_benchmark("no symmetry, cut-off 15"), {}),
    "cavity-gate": Case(_benchmark("cavity gate"), {}),
}


class Row(NamedTuple):
    """One piece of work on both devices. `difference` and `allowed` are in the same unit."""

    name: str
    cpu_seconds: float
    device_seconds: float
    unit: str
    difference: float
    allowed: float

    @property
    def agrees(self) -> bool:
        return self.difference <= self.allowed

    def cells(self) -> list[str]:
        times = (self.cpu_seconds, self.device_seconds, self.cpu_seconds / self.device_seconds)
        figures = (f"{self.difference:.2g} {self.unit}", f"{self.allowed:.2g}", "yes" if self.agrees else "**NO**")
        return [self.name, *(f"{each:.2f}" for each in times), *figures]


def _on_both(work: Callable[[str], Any], device: str) -> tuple[Any, Any, float, float]:
    """The CPU's result and the device's, and their seconds. Results come back to the host, so no work is pending."""
    started = time.perf_counter()
    expected, between = work("cpu"), time.perf_counter()
    return expected, work(device), between - started, time.perf_counter() - between


def _rows(name: str, case: Case, device: str) -> Iterator[Row]:
    experiment, own = case.problem()
    settings = own | case.settings
    for place in ("cpu", device):  # loads the libraries and the kernels
        quiet_fit(experiment, **{**settings, "max_iterations": 1}, device=place)
    cpu, other, *seconds = _on_both(lambda place: quiet_fit(experiment, **settings, device=place), device)
    # On the likelihood that was climbed, binned or not, neither fit can be above the other by more than that one's gap.
    reached = [each.history[-1, 2] if each.binned else each.log_likelihood for each in (cpu, other)]
    behind = cpu if reached[0] < reached[1] else other
    difference = abs(reached[0] - reached[1]) if other.converged or not cpu.converged else np.inf
    yield Row(name, *seconds, "nats", difference, behind.gap + _ROUNDING)
    if not case.error_bars:
        return

    def interval(place: str) -> np.ndarray:
        return np.array(cq.Profile(experiment, cpu, device=place).transition(0, 1))

    expected, found, *seconds = _on_both(interval, device)
    moved = np.abs(found - expected).max() / np.ptp(expected)
    yield Row(f"{name}, an interval", *seconds, "of the width", moved, _INTERVAL_SHARE)

    def replicas(place: str) -> np.ndarray:
        return cq.bootstrap(experiment, cpu, lambda p: p.transition_table()[0, 1], replicas=_REPLICAS, device=place)

    expected, found, *seconds = _on_both(replicas, device)
    moved = np.abs(found - expected).max() / expected.std()
    yield Row(f"{name}, {_REPLICAS} replicas", *seconds, "of the spread", moved, _REPLICA_SHARE)


def main(arguments: Sequence[str]) -> int:
    """Print the table, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", required=True, help="cuda or cuda:1")
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=f"of: {', '.join(CASES)} (default: all)")
    options = parser.parse_args(arguments)
    if unknown := set(options.problems) - set(CASES):
        parser.error(f"unknown problem {unknown.pop()!r}; choose from {', '.join(CASES)}")
    try:
        device = cq.ChoiModel(0, device=options.device).factor.device
    except cq.InputError as error:
        parser.error(str(error))
    title = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU itself"
    print(f"{device} is {title}. torch {torch.__version__}, with up to {torch.get_num_threads()} thread(s) on the CPU.")
    failed = []

    def lines() -> Iterator[list[str]]:
        for name in options.problems or CASES:
            try:
                for row in _rows(name, CASES[name], str(device)):
                    if not row.agrees:
                        failed.append(row.name)
                    yield row.cells()
            except (cq.InputError, RuntimeError) as error:  # the other problems are still worth knowing
                failed.append(name)
                yield [name, "", "", "", " ".join(str(error).split()), "", "**NO**"]

    table(["problem", "seconds on the CPU", f"on {device}", "speed-up", "difference", "allowed", "agrees"], lines())
    print(f"\nThese differ or failed: {'; '.join(failed)}." if failed else "\nEvery result agrees with the CPU's.")
    return int(bool(failed))
