"""Telling a text file's encoding from its bytes."""

import codecs
import re
from collections.abc import Sequence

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


def detect_encoding(sample: bytes, expected: Sequence[str] = ()) -> str:
    """The encoding of a file that starts with `sample`.

    A code page is a guess, unless it makes some `expected` names appear.
    """
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    head = sample[:2000]
    if head.count(0) > len(head) / 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if sample.isascii():
        return "utf-8"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    # A code page hardly ever makes valid UTF-8, so a few bad bytes among good ones are damage.
    damage = text.count("\ufffd")
    if not damage or len(re.findall("[^\0-\x7f]", text[: 1 << 20])) >= 3 * damage:
        return "utf-8"
    return _code_page(sample, expected)


def _decodes(sample: bytes, encoding: str) -> bool:
    """Whether the bytes are text in this encoding. They may end inside a character."""
    try:
        codecs.getincrementaldecoder(encoding)().decode(sample)
    except UnicodeError:
        return False
    return True


def _code_page(sample: bytes, expected: Sequence[str]) -> str:
    # A table is mostly digits, which would drown the evidence: judge its distinct words alone.
    fields = {
        field.strip() for field in re.split(rb'[\r\n,;\t"]', sample.rpartition(b"\n")[0] or sample)
    }
    words = b" ".join(sorted(field for field in fields if not field.isascii()))[:20_000]
    possible = [page for page in CODE_PAGES if _decodes(words + b" ", page)] or ["latin-1"]
    telling = [word for word in expected if not word.isascii()]
    found = {page: sum(w.encode(page, "replace") in fields for w in telling) for page in possible}
    if any(found.values()):
        return max(possible, key=found.__getitem__)
    letters = len(re.findall(rb"(?<![\x80-\xff])[A-Za-z]", words))
    if "cp1252" in possible and letters >= sum(byte > 127 for byte in words):
        return "cp1252"  # Latin words with a few accents
    matches = charset_normalizer.from_bytes(words, cp_isolation=possible, threshold=0.5)
    # Small differences in its scores mean little on a few names; then the likelier page wins.
    ranks = {m.encoding: (m.coherence < 0.2, round(m.chaos * 20)) for m in matches}
    return min(possible, key=lambda page: ranks.get(page, (True, 99)))
