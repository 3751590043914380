"""Matplotlib figures that need no pyplot, and so no screen."""

import io
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.text import Text


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def draw(self, renderer: RendererBase) -> None:
        """Matplotlib only looks for a character in the fonts that it is told of."""
        for text in self.findobj(Text):
            if not text.get_text().isascii():
                others = _families_for(frozenset(map(ord, text.get_text())))
                text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *others])))
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


@cache
def _families_for(characters: frozenset[int]) -> list[str]:
    """Installed fonts that have those of the characters which the usual font lacks."""
    usual = font_manager.findfont(font_manager.FontProperties())
    lacking, families = characters - _characters_in(usual), []
    for font in _installed() if lacking else ():
        if found := lacking & _characters_in(font.fname):
            lacking -= found
            families.append(font.name)
        if not lacking:
            break
    return families


def _installed() -> Iterator[font_manager.FontEntry]:
    """Upright ones. Matplotlib's own list lacks those that were installed after its first use."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError):  # not every font file is one that it can read
            manager.addfont(path)
    for font in sorted(manager.ttflist, key=lambda font: (font.weight != 400, font.name)):
        if font.style == "normal" and "Last Resort" not in font.name:  # which has only boxes
            yield font


@cache
def _characters_in(path: str) -> frozenset[int]:
    with suppress(OSError):  # it has been uninstalled
        return frozenset(font_manager.get_font(path).get_charmap())
    return frozenset()
