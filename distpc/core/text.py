"""Matching names as people type them, and showing names, counts and URLs in messages."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache


@lru_cache(maxsize=1 << 14)
def fold(name: str) -> str:
    """A name less the differences of case, spacing and Unicode form that typing brings."""
    plain = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return re.sub(r"[\s_-]+", "_", plain.strip().casefold()).removesuffix(".")


def nearest(name: str, known: Iterable[str], most: int = 3) -> list[str]:
    """The known names that look most like `name`, whatever their letter case."""
    folded = {candidate.casefold(): candidate for candidate in known}
    return [folded[match] for match in difflib.get_close_matches(name.casefold(), folded, most)]


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that helps to correct an unknown name."""
    known = list(dict.fromkeys(known))
    if close := nearest(name, known):
        return f"Did you mean {' or '.join(map(repr, close))}?"
    return f"Known: {listing(known, 30)}."


def counted(number: float, words: str) -> str:
    """A number and the words after it, in which `{run was|runs were}` follows the number."""
    choice = r"\1" if round(number) == 1 else r"\2"
    return f"{number:,.0f} " + re.sub(r"\{([^{}|]*)\|([^{}|]*)\}", choice, words)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Items joined by commas, cut short when there are many."""
    items = list(items)
    shown = ", ".join(map(str, items[:most])) or "none"
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def is_remote(url: str) -> bool:
    return "://" in url


def without_credentials(url: str) -> str:
    """A URL less its user, password and query, where signed links keep their keys."""
    return re.sub(r"(?<=://)[^/]*@|\?[\w-]+=.*", "", url) if is_remote(url) else url


def term_of(parameter: str) -> str:
    """A parameter's name without its class: `transfers` for `transfers[2]`."""
    return parameter.partition("[")[0]
