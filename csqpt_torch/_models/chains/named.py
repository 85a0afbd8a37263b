"""From text such as "attenuation:free,kerr:0.1" to a chain."""

import inspect
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from csqpt_torch._data.experiment import Experiment, input_states, records_of
from csqpt_torch._errors import InputError
from csqpt_torch._limits import MAX_CUTOFF
from csqpt_torch._models.chains import actions
from csqpt_torch._models.chains.chain import Chain, Parameter, Stage
from csqpt_torch._models.chains.saved import saved_stage
from csqpt_torch._physics.catalog import NAMED, as_channel, is_saved, stage_texts
from csqpt_torch._validate import one_of

FREE = "free"
_HERALDED = ("photon-addition", "photon-subtraction")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_COMPLEX = re.compile(rf"(?:(?P<re>free|[+-]?{_NUMBER})(?=[+-]|$))?(?:\+?(?P<im>free|-?{_NUMBER})j)?")
_HARMLESS = 0.5  # a value that every argument of every named process may have


def _square(amplitude: float) -> float:
    return amplitude**2


def _sine_squared(mixing: float) -> float:
    return math.sin(mixing) ** 2


def _mixing(transmission: float) -> float:
    return math.asin(math.sqrt(transmission))


def _angle(name: str) -> Parameter:
    turn = (-math.pi, math.pi)
    return Parameter(name, bounds=turn, usual=turn, periodic=True)


# The coordinate is the amplitude t = √transmission.
_TRANSMISSION = Parameter("transmission", bounds=(0, 1), usual=(0.1, 1), shown=_square, coordinate=math.sqrt)
# The coordinate is ln G, for the gain G = 1 + added photons.
_NOISE = Parameter(
    "added photons",
    bounds=(0, math.log1p(100)),
    usual=(0, 0.7),
    arbitrary=(False, True),
    shown=math.expm1,
    coordinate=math.log1p,
)
# The coordinate is ln g².
_GAIN = Parameter(
    "g²", bounds=(math.log(1e-15), 0), usual=(-8, -1), arbitrary=(False, True), shown=math.exp, coordinate=math.log
)
_SHIFTS = tuple(
    Parameter(f"displacement ({part})", bounds=(-10, 10), usual=(-2.5, 2.5), arbitrary=(True, True))
    for part in ("real", "imaginary")
)
_SQUEEZING = Parameter("squeezing", bounds=(-3, 3), usual=(-0.8, 0.8), arbitrary=(True, True))
# Beside a free angle, since −r is r at the opposite angle.
_POSITIVE_SQUEEZING = _SQUEEZING._replace(
    bounds=(0, _SQUEEZING.bounds[1]), usual=(0, _SQUEEZING.usual[1]), arbitrary=(False, True)
)
# n(n − 1) is even, so the period is π.
_HALF_TURN = (-math.pi / 2, math.pi / 2)
_KERR = Parameter("Kerr strength", bounds=_HALF_TURN, usual=_HALF_TURN, periodic=True, ripples=1)
# The coordinate is the mixing angle, whose sine squared is the transmission.
_SPLITTING = Parameter(
    "splitter transmission", bounds=(0, math.pi / 2), usual=(0, math.pi / 2), shown=_sine_squared, coordinate=_mixing
)


class _Kind(NamedTuple):
    act: Callable[..., Tensor]
    parameters: tuple[Parameter, ...]
    modes: int = 1
    diagonal: bool = False


_KINDS = {
    "identity": _Kind(lambda states, most: states, (), diagonal=True),
    "attenuation": _Kind(actions.attenuate, (_TRANSMISSION,)),
    "photon-addition": _Kind(actions.add_photon, (_GAIN,)),
    "photon-subtraction": _Kind(actions.subtract_photon, (_GAIN,)),
    "phase-shift": _Kind(actions.shift_phase, (_angle("phase shift"),), diagonal=True),
    "displacement": _Kind(actions.displace, _SHIFTS),
    "squeezing": _Kind(actions.squeeze, (_SQUEEZING, _angle("squeezing angle"))),
    "kerr": _Kind(actions.kerr, (_KERR,), diagonal=True),
    "thermal-noise": _Kind(actions.add_noise, (_NOISE, _TRANSMISSION)),
    "beam-splitter": _Kind(actions.split_beams, (_SPLITTING, _angle("splitter phase")), modes=2),
}


def named_chain(text: str, experiment: Experiment) -> Chain:
    """The chain that the text stands for, unless this experiment cannot fit it. Left-out arguments have defaults."""
    parts = stage_texts(text)
    if later := [part for part in parts[1:] if is_saved(part)]:
        raise InputError(f"A saved process can only be the first stage of a model. Move {later[0]} to the front.")
    stages = tuple(saved_stage(part, experiment) if is_saved(part) else named_stage(part) for part in parts)
    for stage in stages:
        if stage.modes > experiment.modes:
            raise InputError(f"{stage.name} acts on two modes, and the experiment has one. Leave it out of the model.")
    _check_heralds(stages, experiment)
    chain = Chain(stages, experiment.modes, tuple(experiment.unreferenced_probes))
    if unmeasurable(chain, experiment):
        raise InputError(
            "The phase was recovered with no reference beam, so no phase shift can be fitted. Leave phase-shift:free "
            "out of the model, or record a reference beam."
        )
    return chain


def unmeasurable(chain: Chain, experiment: Experiment) -> bool:
    """Whether it has a free phase shift, and no probe with a phase of its own kept that phase."""
    has_free_phase = any(stage.name == "phase-shift" and None in stage.fixed for stage in chain.stages)
    if not chain.unreferenced or not has_free_phase:
        return False
    states, _ = input_states(experiment, MAX_CUTOFF[1] + 1)
    referenced = [index for index in records_of(experiment) if index not in chain.unreferenced]
    return not any(np.triu(states[index], 1).any() for index in referenced)


def is_named(stage: Stage) -> bool:
    """Whether it is one of the named processes, and not a user's function."""
    return stage.name in _KINDS and stage.act is _KINDS[stage.name].act


def named_stage(text: str) -> Stage:
    """One process, such as "thermal-noise:free:0.9"."""
    name, *words = (word.strip() for word in text.split(":"))
    if name == FREE:
        raise InputError("free stands for a number, and not for a process. Name the process, as in attenuation:free.")
    name = one_of(name.replace("_", "-"), "process", NAMED)
    kind = _KINDS[name]
    defaults = inspect.signature(NAMED[name]).parameters
    if len(words) > len(defaults):
        takes = f"Write {':'.join([name, *defaults])}" if defaults else "It has none to fit: write it alone"
        raise InputError(f"{text!r} has more numbers or frees than {name} has parameters. {takes}.")
    left_out = list(defaults.values())[len(words) :]
    words = [word.lower() for word in words] + [str(each.default) for each in left_out]
    if name == "displacement":
        words = _complex_parts(words[0], text)
    values = [_value(word, text) for word in words]
    _check_ranges(name, values)
    parameters = kind.parameters
    if name == "squeezing" and values == [None, None]:
        parameters = (_POSITIVE_SQUEEZING, parameters[1])
    fixed = tuple(
        None if value is None else each.coordinate(value) for each, value in zip(parameters, values, strict=True)
    )
    return Stage(name, kind.act, parameters, fixed, kind.modes, kind.diagonal)


def stage_text(stage: Stage) -> str:
    """The reverse of `named_stage`."""
    words = [
        FREE if fixed is None else f"{parameter.shown(fixed):.8g}"
        for parameter, fixed in zip(stage.parameters, stage.fixed, strict=True)
    ]
    if stage.name == "displacement":
        words = [f"{words[0]}+{words[1]}j".replace("+-", "-")]
    return ":".join([stage.name, *words])


def fitted_text(chain: Chain, coordinates: np.ndarray) -> str:
    """The chain with these in place of its unknowns."""
    known = iter(coordinates)
    filled = (
        stage._replace(fixed=tuple(next(known) if fixed is None else fixed for fixed in stage.fixed))
        for stage in chain.stages
    )
    return ",".join(map(stage_text, filled))


def _check_heralds(stages: tuple[Stage, ...], experiment: Experiment) -> None:
    failing = [stage.name for stage in stages if stage.name in _HERALDED]
    if failing and not experiment.heralded:
        raise InputError(
            f"{failing[0]} can fail, but the experiment does not count its attempts, so its g² cannot be fitted. "
            "Give each probe its trials, or its success_probability."
        )
    if (
        not failing
        and all(map(is_named, stages))
        and any((probe.trials or 0) > probe.data.events for probe in experiment.probes)
    ):
        raise InputError(
            "Some of the experiment's trials failed, but this model always succeeds. Add photon-addition or "
            "photon-subtraction, give a function of your own, or leave out the trials if success is just luck."
        )


def _complex_parts(word: str, text: str) -> list[str]:
    match = _COMPLEX.fullmatch(word.strip("()"))
    if not match or not match[0]:
        raise InputError(
            f"Cannot read {text!r}. Write displacement:free+freej, with a number for a part that is known."
        )
    return [match["re"] or "0", match["im"] or "0"]


def _value(word: str, text: str) -> float | None:
    try:
        return None if word == FREE else float(word)
    except ValueError:
        raise InputError(f"Cannot read {word!r} in {text!r}. Give a real number, or free for an unknown.") from None


def _check_ranges(name: str, values: list[float | None]) -> None:
    """By the named process's own rules, with a harmless number for each unknown."""
    numbers = [_HARMLESS if value is None else value for value in values]
    arguments = [complex(*numbers)] if name == "displacement" else numbers
    as_channel(":".join([name, *map(str, arguments)]))
