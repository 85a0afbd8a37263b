"""The exception and the warning that users meet. Both print in any code page."""

from csqpt_torch._support.console import printable


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""

    def __str__(self) -> str:
        return printable(super().__str__())

    def __repr__(self) -> str:
        return printable(super().__repr__())


class TomographyWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it. `code` names the kind of reason, and is stable."""

    code = "other"

    def __str__(self) -> str:
        return printable(super().__str__())

    def __repr__(self) -> str:
        return printable(super().__repr__())
