"""A reason to doubt a result: its words, for people, and its code, for programs. No code ever reads the words.

A warning is a `Notice` inside the package, and a plain string in what users hold. docs/python.md lists the codes.
"""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import ParamSpec

from csqpt_torch._support.console import spelled
from csqpt_torch._support.errors import TomographyWarning

_Arguments = ParamSpec("_Arguments")
UNCODED = "other"  # of a warning from an earlier release, or from a user's own detector


class Notice(str):
    """`about` is the label of the record that it concerns, where a later step needs that."""

    code: str
    about: str

    def __new__(cls, code: str, words: str, about: str = "") -> "Notice":
        notice = super().__new__(cls, words)
        notice.code, notice.about = code, about
        return notice

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def as_notice(warning: str, code: str = UNCODED) -> Notice:
    """With this code, unless it has one."""
    return warning if isinstance(warning, Notice) else Notice(code, warning)


def coded(code: str) -> Callable[[Callable[_Arguments, list[str]]], Callable[_Arguments, list[str]]]:
    """Marks a check whose warnings have this code."""

    def mark(check: Callable[_Arguments, list[str]]) -> Callable[_Arguments, list[str]]:
        @functools.wraps(check)
        def marked(*given: _Arguments.args, **named: _Arguments.kwargs) -> list[str]:
            return [as_notice(warning, code) for warning in check(*given, **named)]

        return marked

    return mark


def plain_words(notices: Iterable[str]) -> list[str]:
    """As users get them: plain strings, which any code page can print."""
    return [spelled(str(notice)) for notice in notices]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Warned:
    """The warnings of a result, and the code of each."""

    warnings: list[str]
    warning_codes: list[str] = dataclasses.field(default_factory=list)

    @property
    def notices(self) -> list[Notice]:
        """The two lists as one. Codes that were made for another list of warnings are not used."""
        are_matched = len(self.warning_codes) == len(self.warnings)
        codes = self.warning_codes if are_matched else [UNCODED] * len(self.warnings)
        return [as_notice(warning, code) for warning, code in zip(self.warnings, codes, strict=True)]

    def _hold(self, notices: list[Notice]) -> None:
        object.__setattr__(self, "warnings", plain_words(notices))
        object.__setattr__(self, "warning_codes", [notice.code for notice in notices])


def warn_caller(warning: str) -> None:
    """Issue a `TomographyWarning` from the nearest line that is not this package's."""
    issued = TomographyWarning(str(warning))
    issued.code = as_notice(warning).code
    warnings.warn(issued, stacklevel=callers_level())


def callers_level() -> int:
    """For the function that calls this one, the `stacklevel` of the nearest line that is not this package's."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("csqpt_torch."):
        frame = frame.f_back
        level += 1
    return level
