"""Which character encoding a user's text file has."""

import codecs
import re

from jaxepi.core.run import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [*(f"cp125{digit}" for digit in range(8)), "cp874", "cp932", "cp949", "gbk", "big5"]
_SAMPLE = 100_000

STRAY_BYTES = "jaxepi_stray_bytes"
"""A codec error handler that reads a byte which does not fit as Windows-1252."""


def _read_stray_byte(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.start + 1].decode("cp1252", "replace"), error.start + 1


codecs.register_error(STRAY_BYTES, _read_stray_byte)


def marked_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the pattern of zero bytes shows it."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2], start[1:400:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 10:
            return encoding
    return None


def guess_encoding(content: bytes, name: str, remedy: str) -> str:
    """The likeliest encoding of `content`, which is not valid UTF-8. The user is told of the guess."""
    lines = b"\n".join(line for line in content.splitlines() if not line.isascii())[:_SAMPLE]
    encoding = _likeliest(lines)
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", lines.decode(encoding, STRAY_BYTES))
    example = f", which gives {word[0]!r}" if word else ""
    warn(f"{name} is not valid UTF-8 and was read as {encoding}{example}. If that is wrong, {remedy}.")
    return encoding


def _likeliest(lines: bytes) -> str:
    as_utf8 = lines.decode("utf-8", "replace")
    faults = as_utf8.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8)) >= 2 * faults:
        return "utf-8"
    # Accents come singly among plain letters; other scripts come in runs. Statistics need more text than
    # a few labels give, so they only choose among the other scripts.
    runs = re.findall(rb"[\x80-\xff]+", lines)
    if sum(len(run) for run in runs if len(run) > 2) < sum(map(len, runs)) / 2:
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[\x80-\xff][\x40-\xff ]*", lines)))
    ranked = from_bytes(words, cp_isolation=_CODE_PAGES)
    # Nearly any pair of bytes is valid Korean, but Korean is seldom written with Chinese characters.
    likely = (m for m in ranked if m.encoding != "cp949" or not re.search("[\u4e00-\u9fff\uf900-\ufaff]", str(m)))
    return next((match.encoding for match in likely), "cp1252")
