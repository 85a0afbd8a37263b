"""One data set, written in many dialects, always gives the same numbers or a refusal."""

import random

import numpy as np
import pytest
from lab import assert_holds, read

import csqpt_torch as cq

PHASE = np.linspace(0, 2 * np.pi, 120, endpoint=False)
X = np.random.default_rng(4).normal(2 * np.cos(PHASE), 0.71)
UNITS = {"rad": 1, "deg": 180 / np.pi, "°": 180 / np.pi, "mrad": 1000, "pi": 1 / np.pi, "turns": 0.5 / np.pi}
NUMBERS = [
    "{:.9f}".format,
    "{:+.9E}".format,
    '"{:.9f}"'.format,
    lambda value: f"{value:.9E}".replace("E", "D"),
    lambda value: f"{value:.9e}".replace("e", "`*^"),
]
SPARE = {
    "": str,
    "Unnamed: 0": str,
    "shot": lambda row: str(row + 1),
    "time_us": lambda row: f"{0.4 * row:.1f}",
    "Piezo": lambda row: f"{0.55 * row:.2f}",
    "stamp": lambda row: f"2024-03-05T10:00:{row % 60:02}",
    "status": lambda row: "ok",
}
ABOVE = ["Run 7", "# gain 3, 20 °C", "", "Model{0}A1\nPoints{0}120", "Time:{0}12:00:00", "% réglage"]
BELOW = ["", "", "END\n", "\nMean{0}0\n", "# done\n", "\x1a"]


def dialect(rng):
    """A file's bytes, and whether its header leaves nothing open."""
    delimiter, decimal = rng.choice(
        [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", ".")]
    )
    number, unit = rng.choice(NUMBERS), rng.choice(list(UNITS))
    style = rng.choice(["{} ({})", "{} [{}]", "{}/{}", "{}_{}", "row of units", "no header"])
    phase_name, x_name = rng.choice(["phase", "Theta", "φ", "u"]), rng.choice(["x", "Quadrature", "Signal", "CH1"])
    scale = 1 if style == "no header" else UNITS[unit]
    columns = [
        (style.format(phase_name, unit) if "{" in style else phase_name, unit, [number(p * scale) for p in PHASE]),
        (x_name, "a.u.", [number(x) for x in X]),
    ]
    if rng.random() < 0.15:
        columns.pop(rng.randrange(2))
    complete = len(columns) == 2
    columns += [(name, "-", list(map(SPARE[name], range(120)))) for name in rng.sample(list(SPARE), rng.randrange(3))]
    rng.shuffle(columns)
    names, units, cells = zip(*columns, strict=True)
    mark, end = rng.choice(["", "", "# ", "% "]), rng.choice(["", "", delimiter])
    heading = {"no header": [], "row of units": [names, units]}.get(style, [names])
    lines = [line.format(delimiter) for line in rng.sample(ABOVE, rng.randrange(3))]
    lines += [mark + delimiter.join(row) for row in heading]
    lines += [delimiter.join(row).replace(".", decimal) + end for row in zip(*cells, strict=True)]
    text = ("\n".join(lines) + "\n" + rng.choice(BELOW).format(delimiter)).replace(
        "\n", rng.choice(["\n", "\r\n", "\r"])
    )
    plain = complete and bool(heading) and phase_name != "u" and x_name != "CH1" and "" not in names
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])), plain


@pytest.mark.parametrize("seeds", [range(100), range(100, 200)])
def test_the_same_numbers_or_a_refusal(tmp_path, seeds):
    for seed in seeds:
        content, plain = dialect(random.Random(seed))
        try:
            experiment = read(tmp_path, content)
        except cq.InputError as refusal:
            assert not plain and "a.csv" in str(refusal), (seed, refusal)
        else:
            assert_holds(experiment, PHASE, X)
