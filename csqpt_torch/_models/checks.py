"""The warnings of a model's fit."""

from collections.abc import Sequence

import numpy as np

from csqpt_torch._inference.cutoffs import probe_overflow_warnings
from csqpt_torch._inference.error_bars.budget import STRAINED
from csqpt_torch._inference.goodness import FIT_TEST_LEVEL, goodness_of_fit
from csqpt_torch._models.adequacy import Adequacy
from csqpt_torch._models.chains.chain import Chain
from csqpt_torch._models.chains.named import is_named
from csqpt_torch._models.objective import Objective
from csqpt_torch._models.optimiser import Maximum
from csqpt_torch._models.parameter_intervals import Profiled
from csqpt_torch._models.problem import ModelProblem
from csqpt_torch._physics.fock import levels_per_mode, photon_numbers
from csqpt_torch._results.model_fit import ModelFit
from csqpt_torch._results.rendering import joined
from csqpt_torch._results.verdict import rejection
from csqpt_torch._support.limits import MAX_CUTOFF
from csqpt_torch._support.notices import Notice, coded

_LOST_SAMPLES = 3.0  # of a probe's output above the cut-off. Each costs about a nat.
_LOST_WEIGHT = 1e-9  # less is never worth a higher cut-off
_WELL_HELD = _LOST_SAMPLES / 3  # the samples that a raised cut-off may lose
# Where more is lost at an interval's end than at the maximum, the cut-off is a false wall. These are its height in
# nats:
_HIGHEST_WALL = 0.1  # which moves an end by 3% of its distance at most
_LOW_WALL = _HIGHEST_WALL / 10  # that a raised cut-off aims at, since the ends will then move out
_BEYOND_LIMIT = 2  # photons above the highest cut-off, to which outputs are followed
_TINY = 1e-300  # keeps the division by the weight of an empty output finite
_OWN_MIRROR_IMAGES = {"identity", "attenuation", "thermal-noise", "photon-addition", "photon-subtraction"}


def notices(
    problem: ModelProblem, chain: Chain, fit: ModelFit, maximum: Maximum, found: list[Profiled], test: Adequacy | None
) -> list[str]:
    """Every doubt, the gravest first."""
    experiment = problem.experiment
    return [
        *_of_the_test(problem, chain, fit, test),
        *_of_the_parameters(fit, maximum, found),
        *problem.fine.notices,
        *_of_the_calibration(problem, maximum.point[len(found) :]),
        *_of_the_outputs(problem, chain, maximum.point, found),
        *_of_the_mirror(chain),
        *probe_overflow_warnings(experiment, problem.layout.levels_in - 1),
        *experiment.notices,
    ]


def needed_cutoff(problem: ModelProblem, chain: Chain, point: np.ndarray, found: Sequence[Profiled] = ()) -> int:
    """The present cut-off if it holds the model's outputs, and else the lowest that does so well, or the highest.

    It must hold them at the maximum, and at the ends of any intervals that were `found`.
    """
    modes = chain.modes
    n_max = problem.layout.levels_out - 1
    lost = _lost_samples(problem, chain, point).max(axis=0)
    wall = _wall(problem, chain, point, found)
    if lost[n_max] <= _LOST_SAMPLES and wall[n_max] <= _HIGHEST_WALL:
        return n_max
    most = MAX_CUTOFF[modes]
    if fixed_dim := problem.experiment.detector.fixed_dim:
        most = min(most, levels_per_mode(fixed_dim, modes) - 1)
    holds_well = (lost <= _WELL_HELD) & (wall <= _LOW_WALL) & (np.arange(len(lost)) > n_max)
    return min(int(np.argmax(holds_well)), most)


def _output_weights(problem: ModelProblem, chain: Chain, point: np.ndarray) -> np.ndarray:
    """Entry [probe, n] is the chance of an output with up to n photons in each mode, to beyond the highest cut-off."""
    levels = MAX_CUTOFF[chain.modes] + _BEYOND_LIMIT + 1
    weights = Objective(chain, problem.fine).states(point, levels).diagonal(dim1=-2, dim2=-1).real.cpu().numpy()
    return weights @ (photon_numbers(levels, chain.modes).max(axis=0)[:, None] <= np.arange(levels))


def _lost_samples(problem: ModelProblem, chain: Chain, point: np.ndarray) -> np.ndarray:
    """Entry [probe, n] is how many of its samples would lie above the cut-off n."""
    within = _output_weights(problem, chain, point)
    shares = (within[:, -1:] - within) / within[:, -1:].clip(_TINY)
    return problem.fine.events[:, None] * (shares - _LOST_WEIGHT)


def _wall(problem: ModelProblem, chain: Chain, point: np.ndarray, found: Sequence[Profiled]) -> np.ndarray:
    """For each cut-off, how many more samples are lost at an interval's end than at the maximum, at most."""
    points = [point, *(end for each in found for end in each.end_points)]
    lost = np.array([_lost_samples(problem, chain, each).sum(axis=0) for each in points])
    return lost.max(axis=0) - lost[0]


def _of_the_test(problem: ModelProblem, chain: Chain, fit: ModelFit, test: Adequacy | None) -> list[str]:
    if fit.p_value < FIT_TEST_LEVEL:
        return [Notice("model-rejected", rejection(fit))]
    found: list[str] = []
    if test and not test.is_certified:
        found.append(
            Notice(
                "not-converged",
                "A general fit behind the test of the model stopped short, so p may be too high. Lower the cut-off.",
            )
        )
    # The test of fit takes the process as it stands: with the declared calibration, and with no output turned.
    if not problem.fine.sources and not chain.unreferenced:
        p_value, _ = goodness_of_fit(problem.experiment, fit.process)
        if p_value < FIT_TEST_LEVEL:
            found.append(
                Notice(
                    "misfit",
                    f"The data do not look like draws from the fitted model (p = {p_value:.2g}), so its parameters "
                    "cannot be trusted. The cause may be a drift or a faulty calibration: the general fit looks for "
                    "it.",
                )
            )
    return found


def _of_the_parameters(fit: ModelFit, maximum: Maximum, found: list[Profiled]) -> list[str]:
    messages: list[str] = [
        Notice(
            "undetermined",
            f"The data cannot tell apart the {joined(group)}: they see only a combination. The intervals hold, but the "
            "estimates are one choice of many. Give a number for one of them.",
        )
        for group in fit.inseparable
    ]
    grouped = {name for group in fit.inseparable for name in group}
    for name, each in zip(fit.names, found, strict=True):
        if each.cut_at:
            messages.append(
                Notice(
                    "range-limit",
                    f"The interval on the {name} ends at {joined([f'{end:.6g}' for end in each.cut_at])} only because "
                    "its range ends there. The data allow values beyond, and the estimates may be held back too. "
                    "Unless that bound is a limit of physics, fit a function with wider bounds.",
                )
            )
        if each.is_everything and name not in grouped:
            messages.append(
                Notice(
                    "undetermined",
                    f"The data do not determine the {name}: its interval is its whole range, and its estimate means "
                    "nothing. Give it a number, or use probes and settings that feel it.",
                )
            )
        elif each.is_split and name not in grouped:
            messages.append(
                Notice(
                    "undetermined",
                    f"Separate values of the {name} explain the data equally well. Its interval spans them all, and "
                    "the estimate is only one of them. Add probes or settings that tell them apart.",
                )
            )
    if not maximum.settled or not all(each.settled for each in found):
        messages.append(
            Notice(
                "unsettled",
                "The search for the estimates or for an end of an interval did not settle. Free fewer parameters.",
            )
        )
    return messages


@coded("strained-calibration")
def _of_the_calibration(problem: ModelProblem, theta: np.ndarray) -> list[str]:
    if not theta.size or np.abs(theta).max() < STRAINED:
        return []
    worst = np.abs(theta).argmax()
    return [
        f"The model needs a calibration that is {abs(theta[worst]):.1f} standard deviations from the declared one, in "
        f"the {problem.fine.sources[worst]}. Either the model lacks something, or that calibration is off."
    ]


@coded("model-overflow")
def _of_the_outputs(problem: ModelProblem, chain: Chain, point: np.ndarray, found: list[Profiled]) -> list[str]:
    messages = []
    n_max = problem.layout.levels_out - 1
    lost = _lost_samples(problem, chain, point)[:, n_max].max()
    if lost > _LOST_SAMPLES:
        messages.append(
            f"The model's outputs overflow the cut-off {n_max}, by the worth of {lost:,.0f} samples, which biases its "
            "parameters. Raise n_max if the detector allows it, or leave out the brightest probes."
        )
    elif _wall(problem, chain, point, found)[n_max] > _HIGHEST_WALL:
        messages.append(
            f"At the end of an interval the model's outputs overflow the cut-off {n_max}, which may bias the estimates "
            "and cut the intervals short. Raise n_max if the detector allows it, or leave out the brightest probes."
        )
    if not problem.experiment.heralded and not all(map(is_named, chain.stages)):
        missing = 1 - _output_weights(problem, chain, point)[:, -1]
        if (problem.fine.events * (missing - _LOST_WEIGHT)).max() > _LOST_SAMPLES:
            messages.append(
                Notice(
                    "not-trace-preserving",
                    f"The function's operators lose up to {missing.max():.2g} of a probe, but the experiment always "
                    "succeeds, so the parameters are biased. Add the missing operators or levels, or give the trials.",
                )
            )
    return messages


@coded("no-reference")
def _of_the_mirror(chain: Chain) -> list[str]:
    if not chain.unreferenced or all(is_named(stage) and stage.name in _OWN_MIRROR_IMAGES for stage in chain.stages):
        return []
    return [
        "With no reference beam, each of the model's outputs was turned into phase with its probe, as the data were. "
        "The sign of a Kerr strength, an angle or an imaginary part holds only if every sweep ran the way declared."
    ]
