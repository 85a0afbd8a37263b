"""RER against three gradient estimators, written as a user would write them.

python experiments/race.py tune reference
python experiments/race.py tune gate
python experiments/race.py race reference
python experiments/race.py race gate

`tune` tries each estimator's grid of settings on seed 1, and prints the best, which `TUNED` holds. `race` runs those on
seed 0.
"""

import argparse
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import timed
import torch
import workloads
from common import OUTPUT, table
from torch import Tensor, nn

import csqpt_torch as cq

HALF_LIFE = 1000  # steps, after which a rate has halved


def rows_of(likelihood: cq.LogLikelihood, rank: int) -> int:
    """Of the isometry that stacks the Kraus operators. A heralded process has further rows for its failures."""
    return rank * likelihood.dim_out + likelihood.dim_in * likelihood.heralded


def kraus_of(likelihood: cq.LogLikelihood, isometry: Tensor) -> Tensor:
    successes = len(isometry) - likelihood.dim_in * likelihood.heralded
    return isometry[:successes].reshape(-1, likelihood.dim_out, likelihood.dim_in)


def orthonormal(stacked: Tensor) -> Tensor:
    """V R⁻¹ with V†V = R†R."""
    return torch.linalg.solve_triangular(
        torch.linalg.cholesky(stacked.mH @ stacked).mH, stacked, upper=True, left=False
    )


def batches(likelihood: cq.LogLikelihood, size: int | None) -> Iterator[cq.LogLikelihood]:
    return itertools.cycle(likelihood.minibatches(size) if size else [likelihood])


def stiefel(likelihood: cq.LogLikelihood, rate: float, rank: int, size: int | None = None) -> Iterator[Tensor]:
    """Kraus operators, stacked as a point of the Stiefel manifold.

    The steps are those of Riemannian Adam, with a second moment for each input, and the retraction is by Cholesky.
    """
    torch.manual_seed(0)
    point = orthonormal(torch.randn(rows_of(likelihood, rank), likelihood.dim_in, dtype=torch.complex128))
    momentum, square = torch.zeros_like(point), torch.zeros(likelihood.dim_in)

    def tangent(direction: Tensor) -> Tensor:
        overlap = point.mH @ direction
        return direction - point @ (overlap + overlap.mH) / 2

    for step, batch in enumerate(batches(likelihood, size), 1):
        leaf = point.clone().requires_grad_()
        gradient = tangent(torch.autograd.grad(batch.of_kraus(kraus_of(likelihood, leaf)), leaf)[0])
        momentum = 0.9 * tangent(momentum) + 0.1 * gradient
        square = 0.99 * square + 0.01 * gradient.abs().square().sum(0)
        scale = (square / (1 - 0.99**step)).sqrt() + 1e-12
        point = orthonormal(point + rate * 0.5 ** (step / HALF_LIFE) * tangent(momentum / scale) / (1 - 0.9**step))
        yield kraus_of(likelihood, point)


def descend(
    likelihood: cq.LogLikelihood,
    kraus: Callable[[], Tensor],
    weights: list[Tensor],
    rate: float | None,
    size: int | None,
) -> Iterator[Tensor]:
    """By Adam at this rate, or with None by L-BFGS on all the data."""
    optimizer: Any = torch.optim.Adam(weights, rate or 1)
    if rate is None:
        optimizer = torch.optim.LBFGS(weights, max_iter=5, history_size=20, line_search_fn="strong_wolfe")
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5 ** (1 / HALF_LIFE) if rate else 1)
    for batch in batches(likelihood, size):

        def loss(batch: cq.LogLikelihood = batch) -> Tensor:
            optimizer.zero_grad()
            value = -batch.of_kraus(kraus())
            value.backward()
            return value.detach()

        optimizer.step(loss)
        schedule.step()
        with torch.no_grad():
            estimate = kraus()
        yield estimate


def cholesky(likelihood: cq.LogLikelihood, rate: float | None, size: int | None = None) -> Iterator[Tensor]:
    """E = TT† with a triangular T, which is then made to preserve the trace."""
    dim_in, dim_out = likelihood.dim_in, likelihood.dim_out
    triangle = (torch.eye(dim_in * dim_out, dtype=torch.complex128) / dim_out**0.5).requires_grad_()
    failures = torch.eye(dim_in, dtype=torch.complex128)[: dim_in * likelihood.heralded].requires_grad_()

    def kraus() -> Tensor:
        stacked = triangle.tril().T.reshape(-1, dim_in, dim_out).mT.reshape(-1, dim_in)
        return kraus_of(likelihood, orthonormal(torch.cat([stacked, failures])))

    return descend(likelihood, kraus, [triangle, failures] if likelihood.heralded else [triangle], rate, size)


def neural(likelihood: cq.LogLikelihood, rate: float | None, rank: int, size: int | None = None) -> Iterator[Tensor]:
    """A network in single precision maps a learnt code for each input to that input's column of the isometry."""
    torch.manual_seed(0)
    width, inputs = 64, torch.arange(likelihood.dim_in)
    layers = [nn.Linear(width, width), nn.GELU(), nn.Linear(width, 2 * rows_of(likelihood, rank))]
    network = nn.Sequential(nn.Embedding(likelihood.dim_in, width), *layers)

    def kraus() -> Tensor:
        stacked = torch.view_as_complex(network(inputs).unflatten(-1, (-1, 2))).T
        return kraus_of(likelihood, orthonormal(stacked.to(torch.complex128)))

    return descend(likelihood, kraus, list(network.parameters()), rate, size)


def problem(name: str, seed: int) -> tuple[cq.Experiment, dict[str, Any]]:
    if name == "reference":
        return timed.reference(seed)[0], {**timed.PAPER, "target": "photon-addition:0.1"}
    return workloads.good_gate(seed), {"n_max": 16, "code": "binomial", "gate": "X"}


def grid(**values: tuple[Any, ...]) -> list[dict[str, Any]]:
    return [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]


ESTIMATORS = {"stiefel": stiefel, "cholesky": cholesky, "neural": neural}
GRIDS = {  # On the reference, Adam on all the data is ten times further from the maximum than on minibatches.
    "reference": {
        "stiefel": grid(rate=(0.05, 0.1, 0.3), rank=(9,), size=(10_000, 40_000)),
        "cholesky": [*grid(rate=(0.03, 0.1, 0.3), size=(10_000, 40_000)), {"rate": None}],
        "neural": grid(rate=(0.01, 0.03, 0.1), rank=(9,), size=(10_000, 40_000)),
    },
    "gate": {
        "stiefel": grid(rate=(0.01, 0.03, 0.1), rank=(12, 32)),
        "cholesky": grid(rate=(0.003, 0.01, 0.03, None)),
        "neural": grid(rate=(0.01, 0.03, 0.1, None), rank=(12, 32)),
    },
}
TUNED: dict[str, dict[str, dict[str, Any]]] = {
    "reference": {
        "stiefel": {"rate": 0.1, "rank": 9, "size": 40_000},
        "cholesky": {"rate": 0.03, "size": 40_000},
        "neural": {"rate": 0.1, "rank": 9, "size": 40_000},
    },
    "gate": {"stiefel": {"rate": 0.1, "rank": 12}, "cholesky": {"rate": None}, "neural": {"rate": None, "rank": 12}},
}


def tune(name: str, seconds: float) -> None:
    experiment, settings = problem(name, 1)
    tried = {f"{kind} {own}": (kind, own) for kind, own_grid in GRIDS[name].items() for own in own_grid}
    estimators = {label: functools.partial(ESTIMATORS[kind], **own) for label, (kind, own) in tried.items()}
    race = cq.compare(experiment, estimators, max_seconds=seconds, max_iterations=10**6, **settings)
    rows = ([label, result.iterations, f"{result.seconds:.1f}", f"{result.gap:.3g}"] for label, result in race.items())
    table(["estimator", "steps", "seconds", "nats below the maximum"], rows)
    for kind in ESTIMATORS:
        labels = [label for label in tried if tried[label][0] == kind]
        print("Best:", min(labels, key=lambda label: (max(race[label].gap, 0.1), race[label].seconds)))


def run(name: str, seconds: float) -> None:
    experiment, settings = problem(name, 0)
    theirs = {kind: functools.partial(ESTIMATORS[kind], **own) for kind, own in TUNED[name].items()}
    logs = OUTPUT / "race" / name
    ours = {"auto": "auto", "rer": "rer"}
    race = cq.compare(experiment, ours | theirs, max_seconds=seconds, max_iterations=10**6, logdir=logs, **settings)

    def cells(result: cq.Result) -> list[str]:
        near = result.history[result.history[:, 2] > race["auto"].log_likelihood - 10, 1]
        figure = result.gate.fidelity.estimate if result.gate else result.fidelity.process_squared
        times = [f"{near[0]:.2f}" if len(near) else "–", f"{result.seconds:.2f}" if result.converged else "–"]
        return [*times, f"{result.iterations:,}", f"{result.gap:.2g}", f"{figure:.3f}"]

    titles = ["estimator", "seconds to 10 nats", "to 0.1 nat", "steps", "gap at the end", "fidelity"]
    table(titles, ([label, *cells(result)] for label, result in race.items()))
    print(f"\n{race}\n\ntensorboard --logdir {logs}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("tune", "race"))
    parser.add_argument("problem", choices=tuple(GRIDS))
    parser.add_argument("--seconds", type=float, help="for each estimator (default 8 to tune, and 30 to race)")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cq.TomographyWarning)
    if options.part == "tune":
        tune(options.problem, options.seconds or 8)
    else:
        run(options.problem, options.seconds or 30)
