"""Run the manual's examples, and keep the pictures that they draw in docs/images.

    python experiments/guide_pictures.py                    # every page that draws one
    python experiments/guide_pictures.py docs/tutorial.md   # these pages

It prints what each example prints, which is the text to paste when a page's output has gone stale.

The blocks of a page run in order, in one empty folder. A `python` block is executed, a `console` block holds commands
that start with `$ csqpt`, and a `toml` block with a title is saved under that name. A `text` block shows what the
example before it prints. tests/release/test_docs.py runs the pages in the same way.
"""

import argparse
import contextlib
import io
import re
import shlex
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib

from csqpt_torch._cli.main import main as csqpt

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
_PROMPT = "$ csqpt "


class Block(NamedTuple):
    """A fenced block of a page. Its `title` is the name of a file, or empty."""

    language: str
    title: str
    text: str

    @property
    def is_example(self) -> bool:
        return self.language in ("python", "console")


def blocks(page: Path) -> list[Block]:
    return [Block(*found) for found in _BLOCK.findall(page.read_text(encoding="utf-8"))]


def pictures_drawn(page: Path) -> list[str]:
    """The names of the pictures that the page shows, and that its own examples save."""
    shown = re.findall(r"images/([\w-]+\.png)\)", page.read_text(encoding="utf-8"))
    code = "".join(block.text for block in blocks(page) if block.is_example)
    return [name for name in shown if f'savefig("{name}"' in code]


def run_page(page: Path) -> Iterator[tuple[Block, str]]:
    """Run it in the current folder. Gives each block, and what the latest example printed on stdout."""
    names: dict[str, Any] = {}
    printed = ""
    for block in blocks(page):
        if block.title:
            Path(block.title).write_text(block.text, encoding="utf-8")
        elif block.is_example:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                _run_example(block, page, names)
            printed = output.getvalue()
        yield block, printed


def _run_example(block: Block, page: Path, names: dict[str, Any]) -> None:
    if block.language == "python":
        exec(compile(block.text, page.name, "exec"), names)
        return
    for line in block.text.splitlines():
        if not line.startswith(_PROMPT):
            raise ValueError(f"{page.name}: {line!r} is no command. Put what a command prints in a text block.")
        status = csqpt(shlex.split(line.removeprefix(_PROMPT)))
        if status != 0:
            raise RuntimeError(f"{page.name}: {line!r} ended with the status {status}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pages", nargs="*", type=Path, metavar="PAGE")
    chosen = [page.resolve() for page in parser.parse_args().pages]
    matplotlib.use("Agg")
    for page in chosen or filter(pictures_drawn, PAGES):
        print(f"\n## {page.name}\n", flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for block, printed in run_page(page):
                if block.is_example and printed:
                    print(printed)
            for name in pictures_drawn(page):
                shutil.copy(name, IMAGES)


if __name__ == "__main__":
    main()
