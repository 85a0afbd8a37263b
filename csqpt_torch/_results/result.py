"""What a fit returns, and its folder on disk."""

import dataclasses
import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from csqpt_torch._compat.results import migrated_summary
from csqpt_torch._core.diagnostics import Diagnostics
from csqpt_torch._detectors.noise_model import Residual
from csqpt_torch._inference.diagnosis.findings import Explanation
from csqpt_torch._inference.error_bars.figures.gate import GateFigures
from csqpt_torch._inference.error_bars.figures.state import StateFigures
from csqpt_torch._inference.error_bars.interval import stored_interval
from csqpt_torch._inference.error_bars.table import TableIntervals
from csqpt_torch._physics.process import load_process
from csqpt_torch._preprocess.sweeps.origin import SweepSummary
from csqpt_torch._results.fields import GAP, Fidelity, FitFields
from csqpt_torch._results.headlines import is_about_a_state, leading_figures
from csqpt_torch._results.json_values import json_value
from csqpt_torch._results.model_fit import MODEL_FILE, ModelFit, described, load_model
from csqpt_torch._results.rendering import as_html, as_text
from csqpt_torch._results.verdict import result_summary
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.storage import (
    FORMAT_VERSION,
    PathLike,
    atomic_files,
    atomic_write,
    read_archive,
    user_path,
    write_archive,
)

RESULT_FILES = ("summary.json", "process.npz", "uncropped.npz", "intervals.npz", MODEL_FILE, "report.html")
_ARCHIVED = ("process", "uncropped", "intervals", "model")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(FitFields):
    """A fitted process, and how far it can be trusted. Print it for the verdict.

    Attributes:
        process: The estimate, at the true scale, cropped to `keep`.
        uncropped: The estimate before that crop.
        converged: Whether `gap` is within the tolerance.
        stop_reason: "converged", "max_iterations", "stalled" or "interrupted"; or "ended", for an estimate from
            outside that is not the optimum and goes no further.
        log_likelihood: In nats, of the unbinned data, with densities in units of vacuum variance 1/2.
        gap: No process has a log-likelihood higher by more than this. If `binned`, it refers to the bins.
        binned: Whether the samples were binned for the fit.
        trace_violation: The largest modulus in Tr_out E − I, failure state included.
        iterations: Solver steps.
        evaluations: Passes over the bins, if `binned`, or else over the samples.
        seconds: From samples in memory to the certified process.
        warnings: Every doubt, each with its remedy.
        warning_codes: The code of each, for a program to test. `notices` has the two together.
        fit_p_value: Of the test of fit. Below 0.01 the model is rejected.
        residuals: What that test saw, by probe and phase.
        diagnosis: If that test failed, the causes that gain more than chance, the likeliest first.
        diagnostics: The autograd checks.
        intervals: 95% bounds on the transition table, if they were asked for.
        fidelity: Against the target, if one was given.
        gate: Its fidelity and leakage, if a code was given.
        output: The figures of the state after state tomography, or of the output for `input_state`.
        model: The named model of `csqpt fit --model`. Its warnings are among the result's.
        unfinished: Those of "gate", "output" and "table" whose intervals were not all reached within the limit on work
            that nobody asked for. Their intervals hold, but may be far wider than the data make them.
        lost_weight: For each probe, its weight above the input cut-off.
        heralded: Whether the process can fail.
        history: One row for each look at the certificate: steps, seconds, log-likelihood, gap.
        settings: The keywords of the fit, with the cut-offs as chosen.
        calibration_fingerprint: Tells the uncertainty that the intervals include from any other. None without them.
        versions: Of this package and what it ran on.
        sources: The SHA-256 hash of each input file.
        roles: For each input file, which of its columns played which role, and on what evidence.
        sweeps: For each probe with no recorded phase, how it was recovered.
        unreferenced_probes: The indices of those that had no reference beam. If there are any, the box's phase shift
            and the sign of the phase are a convention, and were not measured.
    """

    model: ModelFit | None = None

    @property
    def state(self) -> Tensor | None:
        """After state tomography, the density matrix: uncropped, and given success. Otherwise None."""
        if self.uncropped.dim_in > 1 and not is_about_a_state(self):
            return None
        return self.uncropped.apply([1]) / self.uncropped.success_probability([1])

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write process.npz, summary.json and any intervals.npz into a folder that `load_result` reads."""
        root = user_path(folder, "folder")
        if not overwrite:
            refuse_existing(root)
        with atomic_files(root, overwrite=overwrite, index="summary.json", outdated=RESULT_FILES) as draft:
            self._write(draft)

    def _write(self, root: Path) -> None:
        self.process.save(root / "process.npz")
        written = ["process.npz"]
        if self.settings["keep"] is not None:
            self.uncropped.save(root / "uncropped.npz")
            written.append("uncropped.npz")
        if self.intervals is not None:
            arrays = {name: value for name, value in vars(self.intervals).items() if isinstance(value, np.ndarray)}
            write_archive(root / "intervals.npz", arrays, overwrite=False)
            written.append("intervals.npz")
        if self.model is not None:
            self.model.save(root / MODEL_FILE)
            written.append(MODEL_FILE)
        summary = {
            "format_version": FORMAT_VERSION,
            **self._from_intervals(),
            **{name: json_value(value) for name, value in vars(self).items() if name not in _ARCHIVED},
        }
        if self.model is not None:
            summary["model"] = described(self.model)
        summary["files"] = {name: _digest(root / name) for name in written}
        with atomic_write(root / "summary.json", overwrite=False) as file:
            file.write(json.dumps(summary, indent=1, allow_nan=False).encode())

    def _from_intervals(self) -> dict[str, Any]:
        """For people and scripts that read the summary alone."""
        if self.intervals is None:
            return {}
        figures = leading_figures(self)
        budget = [{**json_value(figure), "improve_first": figure.budget.largest} for figure in figures]
        return {"trusted_n_max": self.trusted_n_max, "error_budget": budget}

    def __repr__(self) -> str:
        return as_text(result_summary(self))

    def _repr_html_(self) -> str:
        return as_html(result_summary(self))


def refuse_existing(folder: Path) -> None:
    """Raise if the folder holds a result, or part of one."""
    for name in RESULT_FILES:
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name} exists already. Choose another folder, or ask to overwrite it.")


def load_result(folder: PathLike) -> Result:
    """Read the folder that `Result.save` or `csqpt fit` wrote."""
    root = user_path(folder, "folder")
    path = root / "summary.json"
    if not path.is_file():
        raise InputError(f"{root} holds no result: it has no summary.json. Give the folder that the fit wrote.")
    try:
        return _rebuilt(root, migrated_summary(json.loads(path.read_bytes()), path))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is corrupt ({error!r}). Restore it from a copy, or fit again.") from None


def _rebuilt(root: Path, summary: dict[str, Any]) -> Result:
    summary["sweeps"] = [SweepSummary(**each) for each in summary["sweeps"]]
    summary["diagnosis"] = [Explanation(**each) for each in summary["diagnosis"]]
    summary["gate"] = _figures(GateFigures, summary["gate"])
    summary["output"] = _figures(StateFigures, summary["output"])
    fields = {f.name: summary[f.name] for f in dataclasses.fields(Result) if f.name not in _ARCHIVED}
    files = summary["files"]
    process = load_process(root / "process.npz")
    uncropped = load_process(root / "uncropped.npz") if "uncropped.npz" in files else process
    model = load_model(root / MODEL_FILE) if MODEL_FILE in files else None
    intervals = None
    if "intervals.npz" in files:
        arrays = read_archive(root / "intervals.npz", ("lower", "upper", "scale"))
        ends = arrays["lower"], arrays["upper"]
        intervals = TableIntervals(
            *ends, arrays["scale"], process.modes, arrays.get("budgets"), arrays.get("unfinished")
        )
    for name in RESULT_FILES:
        if name in files and _digest(root / name) != files[name]:
            raise InputError(f"{root / name} is corrupt, or from another fit than summary.json. Restore the folder.")
    fields.update(
        gap=math.inf if fields["gap"] is None else float(fields["gap"]),
        fidelity=Fidelity(**fields["fidelity"]) if fields["fidelity"] else None,
        diagnostics=Diagnostics(**fields["diagnostics"]),
        residuals=[Residual(**residual) for residual in fields["residuals"]],
        history=np.array(fields["history"], dtype=float).reshape(-1, GAP + 1),
        settings=dict(fields["settings"]),
    )
    return Result(process=process, uncropped=uncropped, intervals=intervals, model=model, **fields)


def _figures(kind: type[GateFigures | StateFigures], plain: dict[str, Any] | None) -> Any:
    if not plain:
        return None
    return kind(**{name: _intervals(value) for name, value in plain.items()})


def _intervals(value: Any) -> Any:
    """A stored figure: one interval, a list of them, or none."""
    if isinstance(value, list):
        return [_intervals(item) for item in value]
    return stored_interval(value) if value else value


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
