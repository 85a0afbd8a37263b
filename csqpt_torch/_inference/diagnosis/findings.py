"""What a diagnosis returns, and how a warning puts it."""

from collections.abc import Sequence
from typing import NamedTuple

_TOLD_APART = 3.0  # nats of score by which the data tell two causes apart
_MISSED_SHARE, _MOST_MISSED = 0.02, 50.0  # rough fits may also miss this share of a score, up to so many nats
_WIDER = {"probe amplitude": "bad probe", "probe trials": "bad probe"}  # a special case is no rival of its kind
_MOST_RIVALS = 2  # that a warning names


class Explanation(NamedTuple):
    """One cause that was tried on a misfit. Nothing has been corrected.

    Attributes:
        cause: Its name, such as "offset" or "phase drift".
        finding: The cause with its fitted size, in words.
        size: The numbers behind that, in the laboratory's units.
        remedy: The line of the experiment file, or the flag, that corrects it.
        gain: In log-likelihood, in nats, with the process fitted again. It is 0 where other evidence speaks for
            the cause, as for a correlation.
        parameters: How many more free parameters it took.
        score: The gain, less what that many parameters gain by chance. Causes are ranked by it.
        explains: Whether the test of fit passes after the correction, and the score is beyond chance.
        allowed_for: Whether the size is within 3σ of the declared uncertainty, which the intervals include.
    """

    cause: str
    finding: str
    size: list[float]
    remedy: str
    gain: float
    parameters: float
    score: float
    explains: bool
    allowed_for: bool


def least_rival(best: float) -> float:
    """The lowest score that the data cannot tell from the `best`."""
    return best - _TOLD_APART - min(_MISSED_SHARE * best, _MOST_MISSED)


def rivals(diagnosis: Sequence[Explanation]) -> list[Explanation]:
    """The causes that the data cannot tell from the first."""
    best = diagnosis[0]
    others = [other for other in diagnosis[1:] if other.cause != _WIDER.get(best.cause)]
    return [other for other in others if other.explains and other.score > least_rival(best.score)]


def in_words(diagnosis: Sequence[Explanation], *, is_complete: bool = True) -> str:
    """The best cause with its remedy, or that there is none."""
    if not diagnosis or not diagnosis[0].explains:
        causes = "usual causes" if is_complete else "causes that were tried"
        text = f"None of the {causes} explains the misfit on its own."
        if not diagnosis:
            return text
        best = diagnosis[0]
        return (
            f"{text} The nearest is {best.finding}. {_correcting(best)}, but the test still fails. "
            f"Only if you can confirm it, {best.remedy}, and look for a second fault. Nothing has been corrected."
        )
    best = diagnosis[0]
    sentences = [
        f"The likeliest cause is {best.finding}.",
        f"{_correcting(best)}, and the test then passes.",
        f"To do so, {best.remedy}.",
        *_allowance(best),
    ]
    for other in rivals(diagnosis)[:_MOST_RIVALS]:
        sentences += [f"The data cannot tell it from {other.finding}: {other.remedy}.", *_allowance(other)]
    return " ".join([*sentences, "Nothing has been corrected."])


def _correcting(explanation: Explanation) -> str:
    return f"Correcting it gains {explanation.gain:,.0f} nats" if explanation.gain else "It can be taken out"


def _allowance(explanation: Explanation) -> list[str]:
    text = "That is within the declared uncertainty, so the intervals already allow for it."
    return [text] if explanation.allowed_for else []
