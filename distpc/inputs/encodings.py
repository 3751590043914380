"""Telling a text file's encoding from its bytes."""

import codecs
import re

import charset_normalizer

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What Windows uses in the countries that have metros, the likelier first.
CODE_PAGES = (
    *("gb18030", "cp1252", "cp932", "cp949", "cp950", "cp1251", "cp1250"),
    *("cp1254", "cp1253", "cp1256", "cp874"),
)


def detect_encoding(sample: bytes) -> str:
    """The encoding of a file that starts with `sample`. A code page is a guess."""
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    head = sample[:2000]
    if head.count(0) > len(head) / 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if decodes(sample, "utf-8"):
        return "utf-8"
    return _code_page(sample)


def decodes(sample: bytes, encoding: str) -> bool:
    """Whether the bytes are text in this encoding. They may end inside a character."""
    try:
        codecs.getincrementaldecoder(encoding)().decode(sample)
    except UnicodeError:
        return False
    return True


def _code_page(sample: bytes) -> str:
    # A table is mostly digits, which would drown the evidence: judge its distinct words alone.
    fields = set(re.split(rb'[\r\n,;\t"]', sample.rpartition(b"\n")[0] or sample))
    words = b" ".join(sorted(field for field in fields if not field.isascii()))[:20_000]
    possible = [page for page in CODE_PAGES if decodes(words + b" ", page)]
    letters = len(re.findall(rb"[A-Za-z]", words))
    if "cp1252" in possible and letters > sum(byte > 127 for byte in words):
        return "cp1252"  # Latin words with a few accents
    matches = charset_normalizer.from_bytes(words, cp_isolation=possible, threshold=0.5)
    best = matches.best()
    if best is not None and (best.coherence > 0 or "gb18030" not in possible):
        return best.encoding
    return possible[0] if possible else "latin-1"
