"""An experiment with its cut-offs and its symmetry. Every likelihood is made here."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from csqpt_torch._core.batch import Stacked
from csqpt_torch._core.kernels.outcomes import Part
from csqpt_torch._core.layout import Layout, make_layout
from csqpt_torch._core.likelihood import Heralds, Likelihood
from csqpt_torch._core.probe_map import ProbeMap
from csqpt_torch._core.span import Span
from csqpt_torch._detectors.record import Record
from csqpt_torch._experiment.bins import coarse_records, count_terms, interval_records
from csqpt_torch._experiment.calibration import calibration_of
from csqpt_torch._experiment.experiment import Experiment, effective_sample_sizes, input_states, probe_names, records_of
from csqpt_torch._experiment.uncertain_likelihood import CalibratedLikelihood
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.limits import require_memory
from csqpt_torch._support.machine.devices import ALONE, Ranks
from csqpt_torch._support.machine.shortage import explaining_shortage
from csqpt_torch._support.machine.threads import threads_for

_SAMPLE_BYTES = 64  # that a fit holds for each sample


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What is fitted, and to what.

    Attributes:
        layout: The cut-offs and the symmetry, on all the Fock states.
        ceiling: The highest success probability that the fit allows: see `success_ceiling`.
        exact: Whether samples are never binned.
    """

    experiment: Experiment
    layout: Layout
    ceiling: float = 1.0
    exact: bool = False

    @classmethod
    def of(cls, experiment: Experiment, settings: Mapping[str, Any], device: torch.device) -> Self:
        """From the settings of a fit, as a `Result` holds them."""
        shape = settings["n_max"], settings["n_max_in"], experiment.modes, settings["phase_invariant"]
        layout = make_layout(*shape, experiment.heralded, device)
        return cls(experiment, layout, success_ceiling(experiment, settings["rescale"]), settings["exact"])

    @functools.cached_property
    def states(self) -> np.ndarray:
        """The probes, within the input's cut-off."""
        return input_states(self.experiment, self.layout.levels_in)[0]

    @functools.cached_property
    def all_inputs(self) -> Span:
        """The Fock states."""
        return Span(self.layout, self.states, None)

    @functools.cached_property
    def probed_inputs(self) -> Span:
        """The inputs that the probes span. A fit on those has the same optimum, and is quicker."""
        return Span.of_states(self.layout, self.states)

    @functools.cached_property
    def events(self) -> np.ndarray:
        """Those of each probe, or as many as its averaged readings are worth."""
        return effective_sample_sizes(self.experiment)

    @property
    def failures(self) -> np.ndarray | None:
        """The failed trials of each probe; None unless the process is heralded."""
        if not self.experiment.heralded:
            return None
        return np.array([probe.trials for probe in self.experiment.probes]) - self.events

    @property
    def trials(self) -> np.ndarray:
        """The attempts behind each probe, as the rescaled problem sees them."""
        return self.events if self.failures is None else (self.events + self.failures) * self.ceiling

    def likelihood(
        self,
        records: dict[int, Record] | None = None,
        span: Span | None = None,
        ranks: Ranks = ALONE,
        failures: np.ndarray | None = None,
    ) -> Likelihood:
        """With the calibration as declared.

        The defaults are the experiment's own data and failures, on all the inputs and with one rank.
        """
        records = records_of(self.experiment) if records is None else records
        size = count_terms(records)
        require_memory(_SAMPLE_BYTES * size, f"A fit of {size:,} samples", "Give histograms instead.")
        failures = self.failures if failures is None else failures
        heralds = None if failures is None else Heralds(self.layout.tensor(failures), self.ceiling)
        parts = self.parts(records, ranks)
        return Likelihood((span or self.all_inputs).probe_map, parts, self.events, heralds, ranks.reduce)

    def calibrated(self, records: dict[int, Record], failures: np.ndarray | None = None) -> Likelihood:
        """With whatever is uncertain in the calibration set free."""
        declared, calibration = self.likelihood(records, failures=failures), calibration_of(self.experiment)
        return CalibratedLikelihood(declared, self.experiment, records, calibration) if calibration else declared

    @functools.cached_property
    def fine_records(self) -> dict[int, Record]:
        """The data in the bins that intervals use."""
        binned = None if self.exact else interval_records(self.experiment, self.layout)
        return binned or records_of(self.experiment)

    @functools.cached_property
    def fine(self) -> Likelihood:
        """The `calibrated` likelihood of the `fine_records`, behind every interval."""
        with threads_for(0):
            likelihood = self.calibrated(self.fine_records)
            if not likelihood.sources:
                likelihood.coarse = self.coarse_parts(self.fine_records)
        return likelihood

    def parts(self, records: dict[int, Record], ranks: Ranks = ALONE) -> list[Part]:
        """The likelihood's terms, for this rank's share of the records."""
        if ranks.count > 1:
            shares = {index: record.share(ranks.rank, ranks.count) for index, record in records.items()}
            records = {index: share for index, share in shares.items() if share.events}
        return self.experiment.detector.outcomes(records, self.layout.dim_out, self.layout.device) if records else []

    def coarse_parts(self, records: dict[int, Record], ranks: Ranks = ALONE) -> list[Part] | None:
        """The terms in bins that are good enough for curvature, or None if those are no cheaper."""
        coarse = coarse_records(self.experiment, self.layout, records)
        return None if coarse is None else self.parts(coarse, ranks)


class Dataset(NamedTuple):
    """One experiment of a batch, or a replica of one. `coarse` are the same records in the bins for curvature."""

    records: dict[int, Record]
    events: np.ndarray
    failures: np.ndarray | None
    coarse: dict[int, Record] | None = None


def stacked_likelihood(problem: Problem, datasets: Sequence[Dataset], probe_map: ProbeMap) -> Stacked:
    """Of data from this problem's detector, with its calibration as declared. The map may have probes for each."""
    layout, probes = probe_map.layout, len(problem.experiment.probes)

    def parts(records: list[dict[int, Record]]) -> list[Part]:
        numbered = {place * probes + index: each for place, own in enumerate(records) for index, each in own.items()}
        return problem.experiment.detector.outcomes(numbered, layout.dim_out, layout.device)

    heralds = None
    if layout.heralded:
        heralds = Heralds(layout.tensor(np.array([each.failures for each in datasets])), problem.ceiling)
    with threads_for(0):
        events = np.array([each.events for each in datasets])
        likelihood = Stacked(probe_map, parts([each.records for each in datasets]), events, heralds)
        if any(each.coarse for each in datasets):
            likelihood.coarse = parts([each.coarse or each.records for each in datasets])
    return likelihood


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


@explaining_shortage("while checking the data against the cut-off")
def check_possible(experiment: Experiment, n_max: int) -> None:
    """Refuse data that no process with this cut-off gives."""
    for index, record in records_of(experiment).items():
        if outcome := experiment.detector.impossible(record, (n_max + 1) ** experiment.modes):
            raise InputError(
                f"{probe_names(experiment)[index]} has {outcome}. That is impossible at cut-off {n_max}. "
                "Raise the cut-off, check the units (vacuum_variance), or remove the outlier."
            )
