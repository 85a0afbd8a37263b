"""The flag --model of csqpt fit."""

import dataclasses
from argparse import Namespace

from csqpt_torch._cli.interruption import Interrupted
from csqpt_torch._cli.output import show
from csqpt_torch._console import tell
from csqpt_torch._data.experiment import Experiment
from csqpt_torch._errors import InputError
from csqpt_torch._fit.settings import Settings
from csqpt_torch._machine.devices import checked_device
from csqpt_torch._models.chains.named import named_chain
from csqpt_torch._models.fitting import Request, fitted_model
from csqpt_torch._results.result import Result


def check_model(experiment: Experiment, options: Namespace) -> None:
    """Refuse a model that cannot be fitted, before any time is spent."""
    if hasattr(options, "model"):
        named_chain(options.model, experiment)


def lacks_model(result: Result, options: Namespace) -> bool:
    """Whether one was asked for that the result does not have."""
    return hasattr(options, "model") and (result.model is None or result.model.model != options.model)


def with_model(experiment: Experiment, result: Result, settings: Settings, options: Namespace) -> Result:
    """The result must have been saved, since a signal now ends the work at once."""
    saved = f"The general fit is saved in {options.out}. Add --resume to fit only the model."
    chain = named_chain(options.model, experiment)
    device = checked_device(options.device)
    request = Request(options.model, chain, settings, is_open=not hasattr(options, "n_max"), device=device)
    tell(f"csqpt: fitting {options.model}, and testing it against the general fit")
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
