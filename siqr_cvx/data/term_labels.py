"""Names of a design matrix's columns as a reader would write them."""

import ast
import re
from collections.abc import Mapping
from typing import Any

from siqr_cvx.data.names import label, original, with_aliases

BASES = ("bs", "ns", "cr", "cs", "cc", "poly")  # their further arguments are left out
ENTRY = re.compile(r"([a-z]+ ?\d+)\[(.*)\]", re.DOTALL)
POWERS = {" ** 2": "\N{SUPERSCRIPT TWO}", " ** 3": "\N{SUPERSCRIPT THREE}"}
TIMES = " \N{MULTIPLICATION SIGN} "


class TermLabels:
    """Takes ``C(region, contr.treatment('east'))[T.west]:age`` to "region: west x age".

    `labels` gives other words for a whole column, for a variable, or for "variable: level".
    """

    def __init__(self, estimator: Any, labels: Mapping[str, str] | None = None) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise ValueError(f"labels must be a dict, such as {{'age': 'Age'}}; got {labels!r}.")
        self._labels, found = {str(k): str(v) for k, v in (labels or {}).items()}, {}
        spec, self._names = estimator.design_spec_, set(estimator.data_.names)
        for row in spec.structure if spec is not None else ():
            for block in row.scoped_terms:
                parts = [re.escape(f.factor.expr) + r"(?:\[(.*)\])?" for f in block.factors]
                for column in row.columns:
                    if match := re.fullmatch(":".join(parts), column, re.DOTALL):
                        words = map(self._factor, block.factors, match.groups())
                        found[label(column)] = TIMES.join(words)
        shown = list(found.values())
        self._columns = {name: text for name, text in found.items() if shown.count(text) == 1}

    def __call__(self, name: str) -> str:
        """Return the label of a column. It may be an entry of an index, as in "index1[age]"."""
        if name in self._labels or name in self._columns:
            return self._labels.get(name, self._columns.get(name, name))
        entry = None if name in self._names else ENTRY.fullmatch(name)
        return f"{entry[1]}: {self(entry[2])}" if entry else name

    def _factor(self, scoped: Any, level: str | None) -> str:
        factor = scoped.factor.factor
        is_code = factor.eval_method.value == "python"
        name = _shortened(factor.expr, {}) if is_code else original(factor.expr)
        shown = _shortened(factor.expr, self._labels) if is_code else name
        shown = self._labels.get(name, shown)
        if level is None:
            return shown
        level = level.removeprefix("T.") if scoped.reduced else level
        return self._labels.get(f"{name}: {level}", f"{shown}: {level}")


def _shortened(code: str, labels: Mapping[str, str]) -> str:
    """Return a term without C(), I() and the settings of a basis, and with its variables' labels."""
    tree = ast.parse(with_aliases(code).strip(), mode="eval").body
    if isinstance(tree, ast.Call) and tree.args:
        function = ast.unparse(tree.func)
        if function in ("C", "I"):
            tree = tree.args[0]
        elif function in BASES:
            tree = ast.Call(tree.func, tree.args[:1], [])
    nodes = list(ast.walk(tree))
    functions = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        if isinstance(node, ast.Name) and node not in functions:
            node.id = labels.get(original(node.id), original(node.id))
    text = re.sub(r"(?<![\w.])np\.", "", ast.unparse(tree))
    return re.sub(r" \*\* [23](?![\d.]| \*\*)", lambda match: POWERS[match[0]], text)
