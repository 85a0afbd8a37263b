"""The blocks of a page run in order, in one folder: python, console lines, and toml with a title as its file."""

import re
from pathlib import Path

import pytest

import csqpt_torch as cq

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(python|console|toml title="(.+?)")\n(.*?)^```', re.MULTILINE | re.DOTALL)


def text(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text(page))], ids=lambda page: page.name)
def test_the_examples_run(page, csqpt):
    names = {}
    for kind, title, code in BLOCK.findall(text(page)):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif kind == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for arguments in re.findall(r"^\$ csqpt (.*)", code, re.MULTILINE):
                status, printed = csqpt(arguments)
                assert status == 0 and "WARNING" not in printed, printed


def test_links_lead_somewhere_and_the_reference_is_complete():
    for page in PAGES:
        for link in re.findall(r"\]\(([\w./-]+)", text(page)):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
    assert [name for name in cq.__all__ if f"`{name}`" not in text(ROOT / "docs/reference.md")] == []
    assert f"version: {cq.__version__}" in text(ROOT / "CITATION.cff")
