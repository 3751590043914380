"""How the objects of the Python interface show in a notebook."""

import html
import re
from collections.abc import Sequence

import pandas as pd
from markupsafe import Markup

from distpc.results.text import number


def notebook_html(
    heading: str, tables: Sequence[pd.DataFrame], sentences: Sequence[str], everything: str
) -> str:
    """A heading, tables and sentences, with the whole printout folded away. Text stays text."""
    items = "".join(f"<li>{with_code(sentence)}</li>" for sentence in sentences)
    return "".join(
        [
            f"<p><strong>{html.escape(heading)}</strong></p>",
            *(t.to_html(na_rep="", float_format=_number, border=0) for t in tables if len(t)),
            f"<ul>{items}</ul>",
            f"<details><summary>Everything</summary><pre>{html.escape(everything)}</pre></details>",
        ]
    )


def with_code(sentence: str) -> Markup:
    """A message as HTML, with the commands and keys between its backticks set as code."""
    text = html.escape(sentence, quote=False)
    return Markup(re.sub(r"(?<!\w)`([\w .=:-]+)`(?!\w)", r"<code>\1</code>", text))


def _number(value: float) -> str:
    return f"{value:,.1f}" if abs(value) >= 100 else number(value)
