"""Titles and labels that stay within their panel. Importing this imports matplotlib."""

import textwrap
from typing import Any

from matplotlib.layout_engine import ConstrainedLayoutEngine

NARROWEST = 8  # characters in a line
MARGIN = 1.05  # a text may be this much longer than its side of the panel


class FittingLayout(ConstrainedLayoutEngine):
    """The constrained layout, after breaking each text that is longer than its panel."""

    def execute(self, fig: Any) -> Any:
        self._break_labels(fig)
        layout = super().execute(fig)
        return super().execute(fig) if self._break_labels(fig) else layout  # the panels have moved

    def _break_labels(self, figure: Any) -> bool:
        return sum(map(fit_labels, figure.axes)) > 0


def fit_labels(ax: Any) -> bool:
    """Break a panel's title and axis labels into lines that fit. Return whether any changed."""
    box, is_changed = ax.get_window_extent(), False
    for text, side in ((ax.title, "width"), (ax.xaxis.label, "width"), (ax.yaxis.label, "height")):
        lines = text.get_text().split("\n")
        count, room = max(map(len, lines)), MARGIN * getattr(box, side)
        while count > NARROWEST and (size := getattr(text.get_window_extent(), side)) > room:
            count = max(NARROWEST, min(count - 1, int(count * room / size)))
            text.set_text("\n".join(_broken(line, count) for line in lines))
            is_changed = True
    return is_changed


def _broken(line: str, count: int) -> str:
    if "$" in line.replace(r"\$", ""):  # mathematics, in a label that the user set
        return line
    return textwrap.fill(line.replace(r"\$", "$"), count, break_on_hyphens=False).replace(
        "$", r"\$"
    )
