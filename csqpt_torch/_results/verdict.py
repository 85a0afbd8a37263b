"""What is said of a result, in the terminal, the notebook and the report. `rendering` lays it out."""

import dataclasses
import math

import numpy as np

from csqpt_torch._inference.error_bars.budget import Budget
from csqpt_torch._inference.goodness import FIT_TEST_LEVEL
from csqpt_torch._results.fields import EXTERNAL, FitFields
from csqpt_torch._results.headlines import blocks, chief_figure, is_about_a_state, of_a_model, sources
from csqpt_torch._results.limits import cut_short, left_out
from csqpt_torch._results.model_fields import ModelFields
from csqpt_torch._results.rendering import Finding, Summary, joined
from csqpt_torch._results.tables import figure_table, figure_tables, transitions

_HIGHEST_QUOTED_P = 0.5  # the p-value of the test of fit is only an upper bound
_STATISTICAL = (
    "statistical only. To add the calibration's, declare [uncertainty] in the experiment file, or Uncertainty in Python"
)
_SMALLEST_P = 1e-6  # the test's tail is not to be trusted further
_MOSTLY = 0.5  # of the shortfall beyond chance
_MENDED = 3.0  # a remedy is enough if it leaves √(2 · shortfall) no more than this above chance
_MOST_REMEDIES = 3  # that a warning names
_NOISE_DECIMALS = 4  # photons are rounded to so many, so that rounding errors are quoted as 0


def result_summary(result: FitFields) -> Summary:
    """The verdict, the warnings, the figures and the transition table."""
    tables = figure_tables(result)
    if not is_about_a_state(result):
        tables.append(transitions(result))
    return Summary(verdict(result) + notes(result) + _particulars(result), result.warnings, tables)


def model_summary(fit: ModelFields) -> Summary:
    """The verdict on a model alone, its warnings and its parameters."""
    if not fit.names:
        return Summary([_enough(fit)], fit.warnings, [])
    errors = f"include {joined(['statistics', *fit.calibration])}" if fit.calibration else _STATISTICAL
    parameters = figure_table(of_a_model(fit), trusted_width=1)
    return Summary([_enough(fit), Finding("Error bars", errors)], fit.warnings, [parameters])


def verdict(result: FitFields) -> list[Finding]:
    """What can be trusted, whether the fit converged, and whether the model fits."""
    test = _test_of_fit(result)
    lines = _what_is_determined(result)
    if not test.good:
        lines = [_only_if_it_fitted(line) if line.good else line for line in lines]
    if result.sweeps:
        lines.append(_phase(result))
    lines += [_convergence(result), test]
    if result.model is not None:
        lines.append(_enough(result.model))
    return lines + left_out(result)


def first_verdict(result: FitFields) -> list[Finding]:
    """What is known as soon as the fit is done."""
    return [_convergence(result), _test_of_fit(result)]


def _what_is_determined(result: FitFields) -> list[Finding]:
    lines = []
    if result.gate is not None:
        lines.append(_determined("Gate", result.gate.spread, "gate" in result.unfinished, result))
    if result.output is not None:
        topic = "State" if is_about_a_state(result) else "Output"
        lines.append(_determined(topic, result.output.spread, "output" in result.unfinished, result))
    if is_about_a_state(result):
        return lines
    assessed = [line for line in lines if line.good is not None]  # one "not assessed" is enough
    return [*assessed, _trust(result)]


def _convergence(result: FitFields) -> Finding:
    if result.settings["method"] == EXTERNAL:
        answer = (
            "yes, this estimate is within" if result.converged else "NO, this estimate is not the optimum: it is up to"
        )
        place = "of" if result.converged else "below"
        return Finding("Converged", f"{answer} {result.gap:.2g} nats {place} the maximum likelihood", result.converged)
    answer = "yes" if result.converged else f"NO ({result.stop_reason.replace('_', ' ')})"
    reach = f"within {result.gap:.2g} nats of the maximum likelihood"
    if result.binned:
        reach += " of the binned data"
    steps = f"{result.iterations:,} steps of {result.settings['method']}, {result.seconds:.2f} s"
    return Finding("Converged", f"{answer}, {reach} ({steps})", result.converged)


def _test_of_fit(result: FitFields) -> Finding:
    p_value = result.fit_p_value
    fits = p_value >= FIT_TEST_LEVEL
    chance = f"p > {_HIGHEST_QUOTED_P}" if p_value > _HIGHEST_QUOTED_P else f"p = {p_value:.2g}"
    return Finding("Model fits", f"{'yes' if fits else 'NO'}, {chance}", fits)


def _enough(fit: ModelFields) -> Finding:
    """Whether a named model describes the data as well as any process does."""
    return Finding("Enough", outcome(fit), None if math.isnan(fit.p_value) else fit.p_value >= FIT_TEST_LEVEL)


def _only_if_it_fitted(line: Finding) -> Finding:
    return Finding(line.topic, f"{line.text}, but only if the model fitted", False)


def _determined(topic: str, spread: float, is_unfinished: bool, result: FitFields) -> Finding:
    width = result.settings["trusted_width"]
    if math.isnan(spread):
        return Finding(topic, "not assessed: ask for intervals. Without them, its figures may be arbitrary")
    if spread < width:
        return Finding(topic, f"determined by the data, to better than {width:g} in probability at 95%", True)
    if is_unfinished:
        return Finding(topic, "not assessed in full, so its figures may be arbitrary")
    return Finding(topic, f"NOT determined by the data to {width:g} in probability at 95%", False)


def _phase(result: FitFields) -> Finding:
    recovered = f"recovered to {max(sweep.error for sweep in result.sweeps):.2g} rad rms or better"
    if result.unreferenced_probes:
        unknown = "the box's phase shift and the sign of the phase are NOT measured"
        return Finding("Phase", f"{recovered}, with no reference beam: {unknown}", False)
    if not any(sweep.source for sweep in result.sweeps):
        return Finding("Phase", "not recorded, and spread evenly, since nothing depends on it")
    return Finding("Phase", f"{recovered} from the reference beam; its sign is that of each sweep's start, as declared")


def _trust(result: FitFields) -> Finding:
    trusted, intervals = result.trusted_n_max, result.intervals
    if trusted is None or intervals is None:
        if result.settings["intervals"]:
            return Finding("Trusted", "the transition table was not assessed, as that is slow at this size")
        return Finding("Trusted", "not assessed: ask for intervals. Without them, any row may be arbitrary")
    width = f"{result.settings['trusted_width']:g}"
    if result.heralded:
        width += " of the success probability"
    may_be_more = False
    if intervals.unfinished is not None:  # would it be more, were the unfinished intervals to turn out narrow?
        hoped = dataclasses.replace(intervals, upper=np.where(intervals.unfinished, intervals.lower, intervals.upper))
        may_be_more = hoped.trusted_n_max(result.settings["trusted_width"]) > trusted
    if trusted < 0 and may_be_more:
        return Finding("Trusted", "not assessed: no row of the table was finished, so any may be arbitrary")
    if trusted < 0:
        return Finding("Trusted", f"no input: even the vacuum has a 95% interval wider than {width}", False)
    photons = "1 input photon" if trusted == 1 else f"{trusted} input photons"
    text = f"up to {photons}, where every 95% interval is narrower than {width}"
    if may_be_more:
        text += "; perhaps more, since the next row was not finished"
    elif trusted == result.process.n_max_in:
        text += f"; {'keep' if trusted < result.uncropped.n_max_in else 'the input cut-off'} ends the table there"
    return Finding("Trusted", text, True)


def notes(result: FitFields) -> list[Finding]:
    """What goes with the figures: any fidelity to a target process, what cuts them short, and what they include."""
    lines = []
    if fidelity := result.fidelity:
        figures = f"process {fidelity.process_squared:.4f} (squared), worst case {fidelity.worst_case_root:.4f} (root)"
        if result.unreferenced_probes:
            figures += ", with the unmeasured phase shift taken as 0"
        scope = f"to {result.settings['target']}, inputs up to {fidelity.n_max_in}"
        lines.append(Finding("Fidelity", f"{figures}, {scope}"))
    return lines + cut_short(result) + _errors(result)


def _error_sources(result: FitFields) -> list[str]:
    """The sources of error that its intervals include. There are none if it has no intervals."""
    included = set(sources([row for block in blocks(result) for row in block.rows]))
    intervals = result.intervals
    if intervals is not None and (intervals.unfinished is None or not intervals.unfinished.all()):
        included.add("statistics")
        if intervals.budgets is not None:
            included |= {name for name, share in zip(Budget._fields, intervals.budgets.T, strict=True) if share.any()}
    return [name for name in Budget._fields if name in included]


def _errors(result: FitFields) -> list[Finding]:
    """What the intervals include, and what to improve first for the figure that matters most."""
    included = _error_sources(result)
    if not included:
        return []
    if included == ["statistics"]:
        return [Finding("Error bars", _STATISTICAL)]
    text = f"include {', '.join(included)}"
    if len(included) < len(Budget._fields):
        text += "; the rest of the calibration is taken as exact, unless declared in [uncertainty]"
    chief = chief_figure(result)
    if chief and chief.interval.budget:
        text += f". For {chief.name}, first {chief.interval.budget.advice}"
    return [Finding("Error bars", text)]


def _particulars(result: FitFields) -> list[Finding]:
    """The model and its likelihood. A report has them in its paragraph on the method."""
    settings = result.settings
    of_state = is_about_a_state(result)
    model = [f"cut-off {settings['n_max']}"]
    if not of_state:
        model.append(f"input cut-off {settings['n_max_in']}")
    if settings["keep"] is not None:
        model.append(f"cropped to {settings['keep']}")
    if result.process.modes == 2:
        model.append("two modes")
    if result.heralded:
        model.append("heralded")
    model.append("phase-invariant" if settings["phase_invariant"] else "no symmetry")
    likelihood = Finding("Likelihood", f"ln L = {result.log_likelihood:.3f}")
    if of_state:
        return [Finding("Model", ", ".join(model)), likelihood]
    lost = f"probes lose up to {max(result.lost_weight):.1g} of their weight"
    return [Finding("Process", f"{', '.join(model)}; {lost}"), likelihood]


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
