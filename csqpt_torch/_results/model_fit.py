"""What the fit of a model returns, and its file."""

import dataclasses
import json
import math
import warnings
from typing import Any

from csqpt_torch._compat.results import MODEL_FORMAT, migrated_model
from csqpt_torch._inference.error_bars.interval import stored_interval
from csqpt_torch._physics.process import Process, load_process
from csqpt_torch._results.json_values import json_value
from csqpt_torch._results.model_fields import Departure, ModelFields, Remedy
from csqpt_torch._results.rendering import as_html, as_text
from csqpt_torch._results.verdict import model_summary
from csqpt_torch._support.errors import InputError, TomographyWarning
from csqpt_torch._support.storage import PathLike, read_archive, user_path, write_archive

MODEL_FILE = "model.npz"
_COMPLEX_FIELDS = ("field", "model_field")  # of a `Departure`


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelFit(ModelFields):
    """The likeliest parameters of a model, and whether it is enough. Print it for the verdict.

    Attributes:
        model: As it was given, or the name of the function.
        names: Of the parameters.
        parameters: A (lower, estimate, upper) at 95% for each `free`, in order, with its `budget`. The interval on a
            phase runs on past ±π, so that it holds its estimate.
        process: The model at the estimates, up to the cut-offs.
        fitted: The same as text, for any cut-off and wherever a process is named. None for a function.
        log_likelihood: As `Result.log_likelihood`. An uncertain calibration is at its likeliest, and pays ½|θ|².
        p_value: Of the model against all physical processes. Below 0.01 it is rejected. NaN if the test was skipped.
        shortfall: By how many nats the best of those beats the model, on the coarse bins of the test.
        chance: What that would be for a true model.
        departures: For each probe, its share of the shortfall, and its output's moments beside the model's.
        remedies: If the model is rejected, the changes that gain more than chance, the best first.
        inseparable: Groups of parameters of which the data see only a combination.
        calibration: The sources of error that the intervals include, beside statistics.
        warnings: Every doubt, each with its remedy.
        warning_codes: The code of each, for a program to test. `notices` has the two together.
        settings: The cut-offs as chosen, the other keywords, and how many replicas were drawn.
    """

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an .npz file that `load_model` reads. `load_process` finds the `process` in it."""
        process = self.process
        arrays = {
            "modes": process.modes,
            "dim_in": process.dim_in,
            "dim_out": process.dim_out,
            "choi": process.choi.numpy(),
            "model": json.dumps(described(self), allow_nan=False),
        }
        write_archive(user_path(path, "path"), arrays, overwrite=overwrite)

    def __repr__(self) -> str:
        return as_text(model_summary(self))

    def _repr_html_(self) -> str:
        return as_html(model_summary(self))


def described(fit: ModelFit) -> dict[str, Any]:
    """All but the process, as JSON holds it: null for NaN, and [re, im] for a field."""
    fields = {name: json_value(value) for name, value in vars(fit).items() if name != "process"}
    return {"format_version": MODEL_FORMAT, **fields}


def load_model(path: PathLike) -> ModelFit:
    """Read the file that `ModelFit.save` wrote, or the one in the folder of `csqpt fit --model`."""
    file = user_path(path, "path")
    file = file / MODEL_FILE if file.is_dir() else file
    arrays = read_archive(file, ("choi",))
    if "model" not in arrays:
        raise InputError(f"{file} holds a process, but no fit of a model. Read it with load_process.")
    with warnings.catch_warnings(action="ignore", category=TomographyWarning):  # g a† gains at inputs that no probe has
        process = load_process(file)
    try:
        return _rebuilt(migrated_model(json.loads(str(arrays["model"])), file), process)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{file} is corrupt ({error!r}). Restore it from a copy, or fit again.") from None


def _rebuilt(plain: dict[str, Any], process: Process) -> ModelFit:
    for name in ("log_likelihood", "p_value", "shortfall", "chance"):
        plain[name] = math.nan if plain[name] is None else float(plain[name])
    plain["parameters"] = [stored_interval(each) for each in plain["parameters"]]
    plain["remedies"] = [Remedy(**each) for each in plain["remedies"]]
    plain["departures"] = [_departure(each) for each in plain["departures"]]
    return ModelFit(process=process, **plain)


def _departure(plain: dict[str, Any]) -> Departure:
    for name in _COMPLEX_FIELDS:
        plain[name] = [complex(*pair) for pair in plain[name]]
    return Departure(**plain)
