"""From an experiment to its likelihood."""

import math

import numpy as np
import torch

from csqpt_torch._data.experiment import Experiment, input_states, probe_names, records_of, worths
from csqpt_torch._detectors.base import Record
from csqpt_torch._detectors.kernels.outcomes import Part
from csqpt_torch._errors import InputError
from csqpt_torch._estimation.devices import ALONE, Ranks
from csqpt_torch._estimation.layout import Layout, block_of_rows, charges
from csqpt_torch._estimation.likelihood import Heralds, Likelihood
from csqpt_torch._estimation.probe_map import ProbeMap
from csqpt_torch._limits import require_memory
from csqpt_torch._machine.shortage import explaining_shortage

_COARSE = 0.3  # fineness of the bins for curvature
_FEWEST_BINNED = 20_000  # fewer samples are quick as they are


@explaining_shortage("while setting up the fit")
def make_layout(
    n_max: int, n_max_in: int, modes: int, phase_invariant: bool, heralded: bool, device: torch.device
) -> Layout:
    """The layout for these cut-offs, unless the fit would not fit in memory."""
    shape = (n_max_in + 1, n_max + 1, modes, phase_invariant, heralded)
    rows = block_of_rows(
        charges(n_max_in + 1, modes, phase_invariant), charges(n_max + 1, modes, phase_invariant), heralded
    )
    sizes = np.bincount(rows.ravel())
    what = f"A fit at cut-off {n_max}"
    remedy = "Lower the cut-off" + ("." if phase_invariant else ", or impose phase invariance.")
    operator_bytes, dense_bytes = 16 * len(sizes) * int(sizes.max()) ** 2, 16 * rows.size**2
    on_device = 30 * operator_bytes
    if modes == 2:  # the certificate writes out full matrices
        on_device = max(on_device, 4 * dense_bytes)
    require_memory(on_device, what, remedy, device)
    require_memory(6 * dense_bytes, what, remedy)
    return Layout(*shape, device)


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
    fineness = (parameters / 400) ** 0.3 if layout.phase_invariant else math.sqrt(parameters / 200)
    return _binned(experiment, layout, max(1.0, fineness), samples_per_bin=3.0)


def guiding_records(experiment: Experiment, layout: Layout) -> dict[int, Record] | None:
    """Coarser bins, which are good enough to guide a fit of the samples themselves."""
    return _binned(experiment, layout, 0.7, samples_per_bin=0.5)


def interval_records(experiment: Experiment, layout: Layout) -> dict[int, Record] | None:
    """Bins for the many solves behind error bars, which favour even sparse ones.

    A bound moves by the square root of the share of information that is lost, however many parameters there are.
    """
    return _binned(experiment, layout, 1.0, samples_per_bin=0.3)


def _binned(
    experiment: Experiment, layout: Layout, fineness: float, samples_per_bin: float
) -> dict[int, Record] | None:
    records = records_of(experiment)
    samples = sum(record.size for record in records.values())
    if samples < _FEWEST_BINNED:
        return None
    fineness *= max(1.0, samples / 4e5) ** 0.25
    binned = {index: experiment.detector.binned(record, layout.dim_out, fineness) for index, record in records.items()}
    if all(binned[index] is record for index, record in records.items()):
        return None
    return binned if samples > samples_per_bin * sum(record.size for record in binned.values()) else None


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
    size = sum(record.size for record in records.values())
    require_memory(64 * size, f"A fit of {size:,} samples", "Give histograms instead.")
    parts = _parts(experiment, layout, records, ranks)
    events = worths(experiment)
    heralds = None
    if experiment.heralded:
        heralds = Heralds(layout.tensor(np.array([probe.trials for probe in experiment.probes]) - events), ceiling)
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
    cheaper = sum(record.size for record in coarse.values()) < sum(record.size for record in records.values())
    return coarse if cheaper else None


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
