"""The exception and the warning that users meet."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class TomographyWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""
