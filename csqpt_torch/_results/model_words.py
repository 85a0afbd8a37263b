"""The test of a model, in words."""

import math

from csqpt_torch._analysis.goodness.p_value import FIT_TEST_LEVEL
from csqpt_torch._results.model_fields import ModelFields

_SMALLEST_P = 1e-6  # the test's tail is not to be trusted further
_MOSTLY = 0.5  # of the shortfall beyond chance
_MENDED = 3.0  # a remedy is enough if it leaves √(2 · shortfall) no more than this above chance
_MOST_REMEDIES = 3  # that a warning names
_NOISE_DECIMALS = 4  # photons are rounded to so many, so that rounding errors are quoted as 0


def joined(names: list[str]) -> str:
    """As in a sentence."""
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def outcome(fit: ModelFields) -> str:
    """Whether the model is enough."""
    if math.isnan(fit.p_value):
        return f"{fit.model} was not tested"
    rivals = "phase-invariant" if fit.settings["phase_invariant"] else "physical"
    return (
        f"{'yes' if fit.p_value >= FIT_TEST_LEVEL else 'NO'}, {chance(fit.p_value)}: the best of all {rivals} "
        f"processes gains {max(fit.shortfall, 0):,.1f} nats on {fit.model}, and chance gives {max(fit.chance, 0):,.1f}"
    )


def rejection(fit: ModelFields) -> str:
    """Where the data depart from a model that fails its test, and what would mend it."""
    excess = [each.shortfall - each.chance for each in fit.departures]
    worst = fit.departures[excess.index(max(excess))]
    place = f"The misfit is spread over the probes, and largest for {worst.name}"
    if max(excess) > _MOSTLY * (fit.shortfall - fit.chance):
        place = f"Most of the misfit is in {worst.name}"
    miss = math.hypot(*(abs(own - other) for own, other in zip(worst.field, worst.model_field, strict=True)))
    noise, model_noise = (max(0, round(each, _NOISE_DECIMALS)) for each in (worst.noise, worst.model_noise))
    where = (
        f"{place}: its mean field is {miss:.2g} from the model's, and the "
        f"photons beyond that field are {noise:.2g}, where the model has {model_noise:.2g}."
    )
    return (
        f"The model {fit.model} is not enough ({chance(fit.p_value)}), so its parameters describe only the nearest "
        f"process of its kind, and their intervals do not hold. {where} {_remedies(fit)}"
    )


def chance(p_value: float) -> str:
    """A p-value as it is quoted."""
    return f"p < {_SMALLEST_P:g}" if p_value < _SMALLEST_P else f"p = {p_value:.2g}"


def _remedies(fit: ModelFields) -> str:
    if not fit.remedies:
        return "No further named process helps. Look at the general fit, and write a function of your own."
    best, *others = fit.remedies[:_MOST_REMEDIES]
    left = math.sqrt(2 * max(fit.shortfall - best.gain, 0)) - math.sqrt(2 * max(fit.chance, 0))
    effect = "which would be enough" if left < _MENDED else "but that alone would not be enough"
    also = "".join(f"; {each.change} gains {each.gain:,.0f}" for each in others)
    return f"Try {best.change}: it gains {best.gain:,.0f} nats, {effect}{also}."
