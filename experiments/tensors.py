"""The parts of the benchmark that are about PyTorch: fits in batches, and the gradient of `LogLikelihood`."""

import sys
import time
import timeit
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import workloads
from common import table
from timed import PAPER
from trees import CHECKOUT

import csqpt_torch as cq
from csqpt_torch._fit.model import model_for
from csqpt_torch._fit.run import Run
from csqpt_torch._fit.settings import checked_settings
from csqpt_torch._support.machine.threads import threads_for


def _histogram_runs(count: int) -> list[cq.Experiment]:
    """The reference as histograms of 24 phases, each run with its own Poisson noise."""
    exact, rng = (
        cq.simulate("photon-addition:0.1", detector=cq.Homodyne(0.75), noiseless=True),
        np.random.default_rng(0),
    )

    def drawn(probe: Any) -> cq.Probe:
        data = cq.HomodyneHistogram(probe.data.phase, probe.data.edges, rng.poisson(probe.data.counts))
        return cq.Probe(alpha=probe.alpha, data=data, trials=round(probe.trials))

    return [cq.Experiment(map(drawn, exact.probes), exact.detector) for _ in range(count)]


def batches() -> None:
    """200 fits together, against a loop; and what they ask of the device that the tests imitate."""
    sys.path.append(str(CHECKOUT / "tests"))
    from fake_device import imitated_cuda

    experiments = _histogram_runs(200)
    with warnings.catch_warnings(action="ignore", category=cq.TomographyWarning):
        cq.fit_many(experiments[:2], **PAPER)
        times = [time.perf_counter()]
        together = cq.fit_many(experiments, **PAPER)
        times.append(time.perf_counter())
        kept = [place for place, result in enumerate(together) if result.fit_p_value >= 0.01]  # none needs a diagnosis
        alone = [cq.fit(experiments[place], **PAPER) for place in kept]
        loop, batch = (time.perf_counter() - times[1]) * len(experiments) / len(kept), times[1] - times[0]
        with imitated_cuda() as one:
            cq.fit(experiments[kept[0]], **PAPER, device="cuda")
        with imitated_cuda() as many:
            cq.fit_many(experiments, **PAPER, device="cuda")
    apart = max(
        abs(own.log_likelihood - together[place].log_likelihood) for place, own in zip(kept, alone, strict=True)
    )
    row = [len(kept), f"{loop:.1f}", f"{batch:.1f}", f"{loop / batch:.1f}", f"{apart:.2g}"]
    table(["fits in the loop", "its seconds, for 200", "seconds together", "speed-up", "most nats apart"], [row])
    rows = (
        [name, gpu.operations, gpu.waits.total(), f"{gpu.peak / 1e9:.2f}"]
        for name, gpu in {"1": one, "200": many}.items()
    )
    table(["fits", "tensor operations", "waits", "peak GB"], rows)


def gradient() -> None:
    """A gradient of `LogLikelihood` on as many Kraus operators as `adam` starts with, against a step of that."""
    experiment, steps = workloads.cavity_gate(), 200
    likelihood = cq.LogLikelihood(experiment, 31)
    kraus = torch.linalg.qr(torch.randn(16 * 32, 32, dtype=torch.complex128)).Q.reshape(16, 32, 32).requires_grad_()
    settings = checked_settings(experiment, n_max=31, method="adam")
    solver = Run(experiment, settings, model_for(experiment, settings, "cpu").factor).maximiser.solver

    def seconds(work: Callable[[], object]) -> float:
        with threads_for(solver.operations):
            return min(timeit.repeat(work, number=1, repeat=2))

    ours = (seconds(lambda: solver.advance(2 * steps)) - seconds(lambda: solver.advance(steps))) / steps
    theirs = seconds(lambda: [torch.autograd.grad(likelihood.of_kraus(kraus), kraus) for _ in range(steps)]) / steps
    table(
        ["ms a gradient", "ms a step of adam", "ratio"],
        [[f"{1e3 * theirs:.2f}", f"{1e3 * ours:.2f}", f"{theirs / ours:.2f}"]],
    )
