"""Channels from text such as "attenuation:0.8,kerr:0.1", from saved processes, and from Kraus operators."""

import inspect
import os
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

from csqpt_torch._compat.moved import moved_from
from csqpt_torch._physics.channel import Channel, Stage
from csqpt_torch._physics.encoding.text import read_parameters
from csqpt_torch._physics.fock import resize
from csqpt_torch._physics.foreign import is_qiskit
from csqpt_torch._physics.process import Process, load_process
from csqpt_torch._physics.processes import NAMED
from csqpt_torch._support.errors import InputError
from csqpt_torch._support.storage import PathLike, user_path
from csqpt_torch._support.validate import is_qobj, one_of

ProcessLike = Channel | Process | PathLike
FREE = "free"  # in place of a number that a model is to find
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_COMPLEX = re.compile(rf"(?:(?P<re>free|[+-]?{_NUMBER})(?=[+-]|$))?(?:\+?(?P<im>free|-?{_NUMBER})j)?")
_HARMLESS = 0.5  # a value that every argument of every named process may have


def kraus(operators: Any, *, modes: int | None = None) -> Channel:
    """Your own Kraus operators, each dim_out × dim_in. They must cover every input that they meet.

    `modes` defaults to what their dims say, if they are objects of QuTiP or Qiskit, or else to 1.
    """
    return _from_process(Process.from_kraus(operators, modes=modes), "kraus")


def _from_process(process: Process, name: str) -> Channel:
    known = process.kraus().numpy()
    modes = process.modes
    if not len(known):
        raise InputError("The process is zero: it never succeeds. Check its operators.")
    padded = partial(resize, known, modes=modes, axes=(1, 2))
    return Channel(name, (Stage(padded, modes, levels_in=process.n_max_in + 1, levels_out=process.n_max + 1),))


def as_channel(process: ProcessLike) -> Channel:
    """A channel from itself, a process, a saved process, or text such as "attenuation:0.8,kerr:0.1"."""
    if isinstance(process, Channel):
        return process
    if isinstance(process, Process):
        return _from_process(process, "process")
    if not isinstance(process, str | os.PathLike):
        foreign = is_qobj(process) or is_qiskit(process)
        remedy = "Convert it with from_qutip or from_qiskit." if foreign else "Wrap Kraus operators in channels.kraus."
        raise InputError(f"Expected a process's name, a channel or a Process, got {type(process).__name__}. {remedy}")
    channel, *rest = (_parse_stage(text) for text in stage_texts(process))
    for stage in rest:
        channel = channel.then(stage)
    return Channel(str(process), channel.action.stages)


def stage_texts(process: PathLike) -> list[str]:
    """The stages between the commas. The path of a saved process may have commas of its own."""
    whole = str(process)
    if not isinstance(process, str) and os.path.exists(user_path(process)) and not is_saved(whole):
        return [os.path.join(os.curdir, whole)]
    parts = [text.strip() for text in whole.split(",")]
    return [whole] if is_saved(whole) and os.path.exists(user_path(whole)) else parts


def is_saved(text: str) -> bool:
    """Whether it is the path of a process. A name wins over a folder that shares it; "./identity" means the folder."""
    path = user_path(text)
    is_named = text.split(":", maxsplit=1)[0].replace("_", "-") in NAMED
    return path.suffix in (".npz", ".mat") or (text != "" and not is_named and os.path.exists(path))


def _parse_stage(text: str) -> Channel:
    if is_saved(text):
        return _from_process(load_process(text), text)
    return _built(*read_stage(text))


def read_stage(text: str, *, may_be_free: bool = False) -> tuple[str, list[float | None]]:
    """A named process, and the checked value of each of its `parameters`, or None where that is free."""
    name, *words = (word.strip() for word in text.split(":"))
    if name == FREE and may_be_free:
        raise InputError("free stands for a number, and not for a process. Name the process, as in attenuation:free.")
    name = one_of(name.replace("_", "-"), "process", NAMED)
    arguments = inspect.signature(NAMED[name].build).parameters
    form = ":".join([name, *arguments])
    if len(words) > len(arguments):
        takes = f"Write {form}" if arguments else "It has none to fit or to give: write it alone"
        raise InputError(f"Cannot read the process {text!r}: it has more numbers than {name} has parameters. {takes}.")
    words += [str(each.default) for each in list(arguments.values())[len(words) :]]
    try:
        values = [value for word in words for value in _values(word, NAMED[name].is_complex, may_be_free)]
    except ValueError:
        kind = "a complex number" if NAMED[name].is_complex else "real numbers"
        unknown = f", or {FREE}+{FREE}j" if NAMED[name].is_complex else f", or {FREE} for an unknown"
        raise InputError(
            f"Cannot read {':'.join(words)!r} in the process {text!r}. "
            f"Write {form}, with {kind}{unknown * may_be_free}."
        ) from None
    _built(name, values)  # which checks them by the process's own rules
    return name, values


def stage_in_words(name: str, words: Sequence[str]) -> str:
    """The text for `read_stage`, from a word for each parameter."""
    if NAMED[name].is_complex:
        words = [f"{words[0]}+{words[1]}j".replace("+-", "-")]
    return ":".join([name, *words])


def _values(word: str, is_complex: bool, may_be_free: bool) -> list[float | None]:
    """One number, or the two parts of a complex one. Raises `ValueError` if the word is neither."""
    if FREE in word.lower() and may_be_free:
        match = _COMPLEX.fullmatch(word.lower().strip("()"))
        if match and (is_complex or match[0] == FREE):
            parts = (match["re"] or "0", match["im"] or "0")[: 1 + is_complex]
            return [None if part == FREE else float(part) for part in parts]
    (number,) = map(complex, read_parameters([word]))
    if number.imag and not is_complex:
        raise ValueError(word)
    return [number.real, number.imag] if is_complex else [number.real]


def _built(name: str, values: Sequence[float | None]) -> Channel:
    """With a harmless number for each unknown."""
    numbers = [_HARMLESS if value is None else value for value in values]
    return NAMED[name].build(*([complex(*numbers)] if NAMED[name].is_complex else numbers))


__getattr__ = moved_from(__name__)
