"""From an experiment to its likelihood."""

import math

import numpy as np
import torch

from csqpt_torch._data.experiment import Experiment, input_states, probe_names, records_of, worths
from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.kernels.outcomes import Part
from csqpt_torch._errors import InputError
from csqpt_torch._estimation.layout import Layout, block_of_rows, charges
from csqpt_torch._estimation.likelihood import Heralds, Likelihood
from csqpt_torch._estimation.probe_map import ProbeMap
from csqpt_torch._limits import require_memory
from csqpt_torch._machine.devices import ALONE, Ranks
from csqpt_torch._machine.shortage import explaining_shortage

# The fineness of bins is a detector's own measure. At 1 they keep nearly all the information.
_COARSE = 0.3  # the fineness for curvature
_GUIDING = 0.7  # the fineness for bins that only guide a fit of the samples
_FEWEST_BINNED = 20_000  # fewer samples are quick as they are
# Above these numbers the fineness of a fit grows, with the power that stands beside each.
_USUAL_SAMPLES, _SAMPLES_POWER = 4e5, 0.25
_USUAL_INVARIANT_PARAMETERS, _INVARIANT_POWER = 400, 0.3
_USUAL_GENERAL_PARAMETERS = 200  # the square root
# The fewest samples a bin for which bins save time: in a fit, in guiding one, and in the many solves of error bars.
_FOR_A_FIT, _FOR_GUIDING, _FOR_INTERVALS = 3.0, 0.5, 0.3

# What a fit holds at one time.
_COMPLEX_BYTES = 16
_OPERATOR_COPIES = 30  # of E in blocks, on the device
_CERTIFICATE_COPIES = 4  # of E as a full matrix, on the device, for two modes
_RESULT_COPIES = 6  # of E as a full matrix, on the host
_SAMPLE_BYTES = 64


@explaining_shortage("while setting up the fit")
def make_layout(
    n_max: int, n_max_in: int, modes: int, phase_invariant: bool, heralded: bool, device: torch.device
) -> Layout:
    """The layout for these cut-offs, unless the fit would not fit in memory."""
    charge_in = charges(n_max_in + 1, modes, phase_invariant)
    charge_out = charges(n_max + 1, modes, phase_invariant)
    rows = block_of_rows(charge_in, charge_out, heralded)
    sizes = np.bincount(rows.ravel())
    what = f"A fit at cut-off {n_max}"
    remedy = "Lower the cut-off." if phase_invariant else "Lower the cut-off, or impose phase invariance."
    operator_bytes = _COMPLEX_BYTES * len(sizes) * int(sizes.max()) ** 2
    dense_bytes = _COMPLEX_BYTES * rows.size**2
    on_device = _OPERATOR_COPIES * operator_bytes
    if modes == 2:  # the certificate writes out full matrices
        on_device = max(on_device, _CERTIFICATE_COPIES * dense_bytes)
    require_memory(on_device, what, remedy, device)
    require_memory(_RESULT_COPIES * dense_bytes, what, remedy)
    return Layout(n_max_in + 1, n_max + 1, modes, phase_invariant, heralded, device)


@explaining_shortage("while checking the data against the cut-off")
def check_possible(experiment: Experiment, n_max: int) -> None:
    """Refuse data that no process with this cut-off gives."""
    for index, record in records_of(experiment).items():
        if outcome := experiment.detector.impossible(record, (n_max + 1) ** experiment.modes):
            raise InputError(
                f"{probe_names(experiment)[index]} has {outcome}. That is impossible at cut-off {n_max}. "
                "Raise the cut-off, check the units (vacuum_variance), or remove the outlier."
            )


def binned_records(experiment: Experiment, layout: Layout) -> dict[int, Record] | None:
    """Bins fine enough to stand for the samples, or None if they would hold too few each to save time.

    What binning costs, in nats, is about the share of information lost times the number of free parameters. Bins
    shrink as that number grows, and as more samples resolve the nodes of a distribution.
    """
    parameters = min(len(records_of(experiment)) * layout.dim_out**2, int(layout.mask.count_nonzero()))
    if layout.phase_invariant:
        fineness = (parameters / _USUAL_INVARIANT_PARAMETERS) ** _INVARIANT_POWER
    else:
        fineness = math.sqrt(parameters / _USUAL_GENERAL_PARAMETERS)
    return _binned(experiment, layout, max(1.0, fineness), samples_per_bin=_FOR_A_FIT)


def guiding_records(experiment: Experiment, layout: Layout) -> dict[int, Record] | None:
    """Coarser bins, which are good enough to guide a fit of the samples themselves."""
    return _binned(experiment, layout, _GUIDING, samples_per_bin=_FOR_GUIDING)


def interval_records(experiment: Experiment, layout: Layout) -> dict[int, Record] | None:
    """Bins for the many solves behind error bars, which favour even sparse ones.

    A bound moves by the square root of the share of information that is lost, however many parameters there are.
    """
    return _binned(experiment, layout, 1.0, samples_per_bin=_FOR_INTERVALS)


def _binned(
    experiment: Experiment, layout: Layout, fineness: float, samples_per_bin: float
) -> dict[int, Record] | None:
    records = records_of(experiment)
    samples = _size(records)
    if samples < _FEWEST_BINNED:
        return None
    fineness *= max(1.0, samples / _USUAL_SAMPLES) ** _SAMPLES_POWER
    binned = {index: experiment.detector.binned(record, layout.dim_out, fineness) for index, record in records.items()}
    if all(binned[index] is record for index, record in records.items()):
        return None
    return binned if samples > samples_per_bin * _size(binned) else None


def _size(records: dict[int, Record]) -> int:
    """The number of terms in their likelihood."""
    return sum(record.size for record in records.values())


def success_ceiling(experiment: Experiment, rescale: float) -> float:
    """The highest success probability that the fit allows: 1 / the paper's rescaling factor."""
    if rescale == 1:
        return 1.0
    if not experiment.heralded:
        raise InputError("rescale applies to heralded processes only. Give each probe its trials, or drop it.")
    highest = max(probe.data.events / probe.trials for probe in experiment.probes if probe.trials)
    if rescale * highest > 1:
        raise InputError(f"rescale={rescale:g} lifts a success rate above 1. Use at most {1 / highest:.4g}.")
    return 1 / rescale


def build_likelihood(
    experiment: Experiment,
    layout: Layout,
    records: dict[int, Record],
    ceiling: float = 1.0,
    ranks: Ranks = ALONE,
    states: np.ndarray | None = None,
) -> Likelihood:
    """The likelihood of `records`, which are the experiment's own or their binned forms.

    `states` are the probes, if the layout's inputs are not Fock states.
    """
    size = _size(records)
    require_memory(_SAMPLE_BYTES * size, f"A fit of {size:,} samples", "Give histograms instead.")
    parts = _parts(experiment, layout, records, ranks)
    events = worths(experiment)
    heralds = None
    if experiment.heralded:
        trials = np.array([probe.trials for probe in experiment.probes])
        heralds = Heralds(layout.tensor(trials - events), ceiling)
    if states is None:
        states, _ = input_states(experiment, layout.levels_in)
    return Likelihood(ProbeMap(layout, states), parts, events, heralds, ranks.reduce)


def affordable_batch(likelihood: Likelihood, values: float, wanted: int) -> int:
    """How many of the `wanted` problems there is room to solve together.

    Each holds so many `values` of its own, and more while it passes over the data.
    """
    each = math.ceil(values) + max((part.working_values for part in likelihood.parts), default=0)
    return max(likelihood.layout.affordable(wanted * each) // each, 1)


def coarse_records(experiment: Experiment, layout: Layout, records: dict[int, Record]) -> dict[int, Record] | None:
    """`records` in bins that are good enough for curvature, or None if they are no cheaper."""
    detector = experiment.detector
    coarse = {index: detector.coarsened(record, layout.dim_out, _COARSE) for index, record in records.items()}
    return coarse if _size(coarse) < _size(records) else None


def coarse_parts(
    experiment: Experiment, layout: Layout, records: dict[int, Record], ranks: Ranks = ALONE
) -> list[Part] | None:
    """The likelihood's terms for `coarse_records`."""
    coarse = coarse_records(experiment, layout, records)
    return None if coarse is None else _parts(experiment, layout, coarse, ranks)


def _parts(experiment: Experiment, layout: Layout, records: dict[int, Record], ranks: Ranks) -> list[Part]:
    if ranks.count > 1:
        shares = {index: record.share(ranks.rank, ranks.count) for index, record in records.items()}
        records = {index: share for index, share in shares.items() if share.events}
    return experiment.detector.outcomes(records, layout.dim_out, layout.device) if records else []
