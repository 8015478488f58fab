"""Numbers with the digits that their errors support, and tables that show a caption."""

import html
import textwrap
from collections.abc import Iterable
from math import ceil, floor, isfinite, isnan, log10
from typing import Any

import pandas as pd

_WIDTH = 80
_FEW = 0.001
_PLAIN = 6  # With more decimals or digits than this, a number gets an exponent.


def wrapped(lines: Iterable[str]) -> str:
    """Join sentences for a terminal, each on a line of its own."""
    return "\n".join(textwrap.fill(line, _WIDTH, break_on_hyphens=False) for line in lines)


def p_text(value: float, at_floor: bool) -> str:
    """Round a p-value up, so that it never looks more significant than it is.

    It gets two digits, or one where few draws can stand behind it.
    """
    if not 0 < value < 1:
        return "" if isnan(value) else f"{value:g}"
    digits = 2 if value > _FEW else 1
    scale = 10 ** (digits - 1 - floor(log10(value)))
    if (value := ceil(round(value * scale, 6)) / scale) == 1:
        return "1"
    text = f"{value:.{digits - 1 - floor(log10(value))}f}"
    return f"{text.rstrip('0')} or less" if at_floor else text


def decimals_for(error: float) -> int:
    """Return the fewest decimals at which rounding costs no more than an error does."""
    return -floor(log10(2.0 * error))


def number_text(value: float, decimals: int) -> str:
    """Write a number to so many decimals."""
    if not isfinite(value):
        return "" if isnan(value) else str(value)
    if value == 0:
        return "0"
    if decimals <= _PLAIN and abs(value) < 10 ** (_PLAIN + 1):
        return f"{round(value, decimals):z.{max(decimals, 0)}f}"
    return f"{value:.{max(floor(log10(abs(value))) + decimals, 0)}e}"


class Table(pd.DataFrame):
    """A data frame that shows `attrs["caption"]` below itself. What is made from it is plain.

    `attrs["shown"]` may hold a number and its text for each column and row. The text is shown for
    as long as the cell has that number.
    """

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def _shown(self) -> pd.DataFrame:
        frame = pd.DataFrame(self).copy()
        for column, cells in self.attrs.get("shown", {}).items():
            if column in frame and frame.columns.is_unique:
                frame[column] = [_text(cells.get(row), at) for row, at in frame[column].items()]
        return frame

    def __repr__(self) -> str:
        # Otherwise pandas would fit a terminal by leaving out the middle columns.
        with pd.option_context("display.max_columns", None):
            return f"{self._shown()!r}\n\n{wrapped(self.attrs.get('caption', ()))}"

    def _repr_html_(self) -> str:
        table = self._shown().to_html(border=0, max_rows=pd.get_option("display.max_rows"))
        caption = "<br>".join(map(html.escape, self.attrs.get("caption", ())))
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{table}'
            f'<p style="max-width: 48em; font-size: smaller">{caption}</p></div>'
        )


def _text(cell: Any, value: Any) -> str:
    if cell is not None and repr(cell[0]) == repr(value):
        return str(cell[1])
    return f"{value:g}" if isinstance(value, float) else str(value)
