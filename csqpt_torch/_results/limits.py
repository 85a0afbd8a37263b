"""What is said where a limit has shaped a result: the limit on work, `keep`, or the cut-off. None is a finding."""

import numpy as np

from csqpt_torch._inference.error_bars.figures.gate import Code
from csqpt_torch._inference.error_bars.table import UNDETERMINED
from csqpt_torch._physics.fock import basis_labels, photon_numbers
from csqpt_torch._results.fields import FitFields
from csqpt_torch._results.headlines import is_about_a_state, uncropped_rows
from csqpt_torch._results.rendering import Finding, joined

_NOTABLE = 0.02  # of an output: so much in the top level, or outside the crop, is mentioned
_MOST_LISTED = 4  # inputs


def left_out(result: FitFields) -> list[Finding]:
    """Which intervals the limit on work has left unfinished, and how to finish them."""
    if not result.unfinished:
        return []
    subjects = {"gate": "the gate", "output": "the state", "table": "the transition table"}
    if result.intervals is not None and (unfinished := result.intervals.unfinished) is not None:
        subjects["table"] = f"{unfinished.sum():,} of the transition table's {unfinished.size:,} entries"
    text = (
        f"intervals on {joined([subjects[name] for name in result.unfinished])}, as they would take long. The bounds "
        "in their place hold, but are wider. To finish them, add --resume --intervals to the command, or use Profile"
    )
    return [Finding("Left out", text)]


def cut_short(result: FitFields) -> list[Finding]:
    """Where the crop or the cut-off cuts into an output that the result shows."""
    return [Finding("Cut short", text) for text in (*_by_the_crop(result), *_by_the_cutoff(result))]


def _by_the_crop(result: FitFields) -> list[str]:
    table, rows = result.process.transition_table().numpy().clip(0), uncropped_rows(result)
    lost = 1 - table.sum(axis=1) / rows.sum(axis=1).clip(np.finfo(float).tiny)
    is_cut = (lost > _NOTABLE) & rows.any(axis=1)
    if not is_cut.any():
        return []
    text = f"keep = {result.settings['keep']} crops away up to {lost[is_cut].max():.0%} of "
    if is_about_a_state(result):
        return [f"{text}the state from `process`. Its figures are from before the crop"]
    text += f"the output for {_inputs(result, is_cut)}"
    if (loses_likeliest := table.max(axis=1) < rows.max(axis=1)).any():
        text += f", and the likeliest output for {_inputs(result, loses_likeliest)}"
    return [text]


def _by_the_cutoff(result: FitFields) -> list[str]:
    """Only outputs that the data determine count. Those of other inputs fill every level, and mean nothing."""
    whole = result.uncropped
    is_top = photon_numbers(whole.n_max + 1, whole.modes).max(axis=0) == whole.n_max
    subjects = []
    if result.gate is not None:
        output = whole.apply(Code(result.settings["code"], whole).mean_input).diagonal().real.numpy()
        subjects += ["the gate's output"] if output[is_top].sum() > _NOTABLE * output.sum() else []
    if result.output is not None:
        weights = np.array([each.estimate for each in result.output.photons])
        subjects += ["the state"] if weights[is_top].sum() > _NOTABLE else []
    if (intervals := result.intervals) is not None and not is_about_a_state(result):
        rows = uncropped_rows(result)
        is_shown = (intervals.upper - intervals.lower).max(axis=1) < UNDETERMINED * intervals.scale
        reaches_top = is_shown & (rows[:, is_top].sum(axis=1) > _NOTABLE * intervals.scale)
        subjects += [f"the output for {_inputs(result, reaches_top)}"] if reaches_top.any() else []
    if not subjects:
        return []
    return [
        f"the cut-off {whole.n_max} is reached by {joined(subjects)}. The figures assume that nothing lies above it"
    ]


def _inputs(result: FitFields, which: np.ndarray) -> str:
    labels = basis_labels(result.process.n_max_in + 1, result.process.modes)
    names = [labels[m] for m in np.flatnonzero(which)]
    if len(names) > _MOST_LISTED:
        names[_MOST_LISTED - 1 :] = [f"{len(names) - _MOST_LISTED + 1} more"]
    return f"input{'s' if len(names) > 1 else ''} {joined(names)}"
