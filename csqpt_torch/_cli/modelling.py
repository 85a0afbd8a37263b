"""The flag --model of csqpt fit."""

import dataclasses
from argparse import Namespace

from csqpt_torch._cli.interruption import Interrupted
from csqpt_torch._cli.output import show
from csqpt_torch._experiment.experiment import Experiment
from csqpt_torch._fit.settings import Settings
from csqpt_torch._models.chains.named import named_chain
from csqpt_torch._models.fitting import Request, fitted_model
from csqpt_torch._results.model_fit import ModelFit
from csqpt_torch._results.result import Result
from csqpt_torch._support.console import tell
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.machine.devices import checked_device


def check_model(experiment: Experiment, options: Namespace) -> None:
    """Refuse a model that cannot be fitted, before any time is spent."""
    if hasattr(options, "model"):
        named_chain(options.model, experiment)


def with_model(
    experiment: Experiment, result: Result, earlier: Result | None, settings: Settings, options: Namespace
) -> Result:
    """With the model that was asked for, now or by the `earlier` result of this run, if there is one.

    The result must have been saved, since a signal now ends the work at once.
    """
    stored = earlier.model if earlier else None
    text = getattr(options, "model", stored.model if stored else None)
    if text is None:
        return result
    if earlier and stored and _still_holds(stored, earlier, result):
        return dataclasses.replace(result, model=stored)
    saved = f"The general fit is saved in {options.out}. Add --resume to fit only the model."
    chain = named_chain(text, experiment)
    device = checked_device(options.device)
    request = Request(text, chain, settings, is_open=not hasattr(options, "n_max"), device=device)
    tell(f"csqpt: fitting {text}, and testing it against the general fit")
    options.interruption.patient = False
    try:
        if options.interruption.number:
            raise Interrupted(options.interruption.number)
        return dataclasses.replace(result, model=fitted_model(experiment, request))
    except Interrupted as stop:
        raise Interrupted(stop.number, saved) from None
    except InputError as error:
        show(f"{result}\n")
        raise InputError(f"{error} {saved}") from None
    finally:
        options.interruption.patient = True


def _still_holds(model: ModelFit, earlier: Result, result: Result) -> bool:
    """Whether a model that was saved with the `earlier` result would come out the same for this one.

    The checkpoint has checked the settings. The hashes cover the data and the experiment file, with its uncertainty,
    but not a saved process in the model. Only a model that has none has a `fitted` text.
    """
    same_files = sorted(earlier.sources.values()) == sorted(result.sources.values())
    return same_files and earlier.versions["csqpt-torch"] == result.versions["csqpt-torch"] and model.fitted is not None
