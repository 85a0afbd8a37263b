"""The encoding of a text file."""

import codecs

from csqpt_torch._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes, name: str, declared: str | None = None) -> str:
    """From the first bytes: the byte-order mark, else `declared`, UTF-16, UTF-8 or the Western code page.

    Numbers are the same in every code page, so a wrong guess can only leave a header unrecognised.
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
            f"{name} is not text, or is corrupt. Save it as delimited text, .npy, .npz, .mat, HDF5 or .xlsx."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
