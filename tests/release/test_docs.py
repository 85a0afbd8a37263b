"""The manual: its examples run and print what it shows, its links lead somewhere, and its reference is complete.

experiments/guide_pictures.py says how a page is run, and prints the output to paste where a page's has gone stale.
"""

import re
from decimal import Decimal
from pathlib import Path

import pytest
from guide_pictures import IMAGES, PAGES, ROOT, blocks, pictures_drawn, run_page
from matplotlib import pyplot

import csqpt_torch as cq

NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
# How long a fit takes, and where below its tolerance it ends, differ between machines.
UNSTEADY = re.compile(r"[\d.]+(?= s\b)|[\d,]+(?= steps)|(?<=within )\S+(?= nats)")
LAST_DIGITS = 2  # a decimal may be off by so many units of its last digit,
SHARE = Decimal("0.02")  # or by this share of its value


def text(path):
    return path.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def same_number(shown, printed):
    if "." not in shown and "e" not in shown:
        return shown == printed
    shown, printed = Decimal(shown), Decimal(printed)
    last_digit = Decimal(10) ** shown.as_tuple().exponent
    return abs(shown - printed) <= max(LAST_DIGITS * last_digit, SHARE * abs(shown))


def same_line(shown, printed):
    """The same words, and nearly the same numbers. Splitting a line puts its numbers at the odd places."""
    ours, theirs = (NUMBER.split(UNSTEADY.sub("#", " ".join(line.split()))) for line in (shown, printed))
    return ours[::2] == theirs[::2] and all(map(same_number, ours[1::2], theirs[1::2]))


def is_excerpt(shown, printed):
    """Whether the lines were printed one after another. A line of three dots stands for any that are left out."""
    lines = [line for line in printed.splitlines() if line.strip()]
    for passage in re.split(r"^ *\.\.\.$", shown, flags=re.MULTILINE):
        wanted = [line for line in passage.splitlines() if line.strip()]
        starts = range(len(lines) - len(wanted) + 1)
        found = [start for start in starts if all(map(same_line, wanted, lines[start:]))]
        if not found:
            return False
        lines = lines[found[0] + len(wanted) :]
    return True


@pytest.mark.parametrize(
    ("shown", "holds"),
    [
        ("Converged: yes (24 steps, 0.19 s)\nP(1→1)  0.816", True),
        ("Converged: yes (1,024 steps, 7.50 s)\n...\nDone.", True),
        ("P(1→1) 0.818", True),
        ("P(1→1) 0.716", False),
        ("P(1→2) 0.816", False),
        ("Converged: NO (24 steps, 0.19 s)", False),
        ("Converged: yes (24 steps, 0.19 s)\nDone.", False),
        ("Done.\n...\nP(1→1) 0.816", False),
        ("Done.\nAnd more.", False),
    ],
)
def test_stale_output_is_told_from_last_digits_and_timings(shown, holds):
    assert is_excerpt(shown, "Converged:  yes (24 steps, 0.19 s)\n\n  P(1→1)   0.816\nDone.\n") == holds


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("page", [page for page in PAGES if any(b.is_example for b in blocks(page))], ids=name_of)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: pyplot.close("all"))
    if page.name != "tutorial.md":
        request.getfixturevalue("unreported")  # a report takes longer than most examples
    for block, printed in run_page(page):
        if block.language == "text":
            assert is_excerpt(block.text, printed), f"The page shows\n{block.text}\nbut the example prints\n{printed}"
        elif block.language == "console":
            assert "WARNING" not in printed, printed
    assert [name for name in pictures_drawn(page) if not Path(name).exists()] == []


def prose(page):
    return re.sub(r"^```.*?^```", "", text(page), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each link and image that stays inside the project."""
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in links(page):
            if not path.exists() or (anchor and anchor not in anchors(path)):
                broken.append(f"{name_of(page)}: {path.name}#{anchor}")
    assert broken == []


def test_every_page_and_picture_is_linked():
    linked = {path for page in PAGES for path, _ in links(page) if path != page}
    assert [name_of(path) for path in (*PAGES[1:], *IMAGES.iterdir()) if path not in linked] == []


def test_every_picture_has_a_script():
    drawn = {name for page in PAGES for name in pictures_drawn(page)}
    scripts = "".join(map(text, (ROOT / "experiments").glob("*.py")))
    paper = text(ROOT / "experiments/paper.py")  # it adds the ending itself
    others = [path for path in IMAGES.iterdir() if path.name not in drawn]
    assert [path.name for path in others if f'{path.name}"' not in scripts and f'"{path.stem}"' not in paper] == []


def test_the_reference_lists_every_public_name():
    names = [*cq.__all__, *cq.plots.__all__, *cq.channels.__all__, *cq.training.__all__]
    surface = text(ROOT / "tests/release/surface.txt")
    names += re.findall(r"^(?:Result|Process|Profile|ModelFit|returned \w+)\.(\w+)$", surface, re.MULTILINE)
    reference = text(ROOT / "docs/reference/python.md")
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}[`(\[]", reference)] == []


def test_the_reference_lists_every_command_and_flag(csqpt):
    reference = text(ROOT / "docs/reference/commands.md")
    commands = re.findall(r"^    (\w+)  ", csqpt("--help")[1], re.MULTILINE)
    assert "fit" in commands
    assert [command for command in commands if f"`csqpt {command}" not in reference] == []
    helps = "".join(csqpt(command, "--help")[1] for command in ("", *commands))
    flags = set(re.findall(r"(?:^  |, )(--[a-z-]+[a-z])", helps, re.MULTILINE))
    assert flags == set(re.findall(r"`(--[a-z-]+)", reference))


def test_the_citation_has_this_version():
    assert f"version: {cq.__version__}" in text(ROOT / "CITATION.cff")
