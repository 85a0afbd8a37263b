"""The encoding of a text file."""

import codecs
from collections.abc import Iterable

from csqpt_torch._support.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western first. A few words cannot tell these apart, so another is taken only on proof.
CODE_PAGES = ("cp1252", "cp1251", "cp1250", "gbk", "cp932", "cp949", "cp950", "cp1253", "cp1254", "cp1255", "cp1257")


def detect_encoding(head: bytes, name: str, declared: str | None = None, expected: Iterable[str] = ()) -> str:
    """From the first bytes: the byte-order mark, else `declared`, UTF-16, UTF-8 or a code page.

    The code page is the first that shows the `expected` names. Numbers are the same in every code page, so a wrong
    guess can only leave a header unrecognised.
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if declared is not None:
        return declared
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in head.rstrip(b"\0"):
        raise InputError(
            f"{name} is neither text nor in a binary format that can be read. "
            "Save it as delimited text, .npy, .npz, .mat, HDF5, netCDF or .xlsx."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        names = [each for each in expected if not each.isascii()]
        showing = (page for page in CODE_PAGES if all(each in head.decode(page, "replace") for each in names))
        return next(showing, CODE_PAGES[0])
    return "utf-8"
