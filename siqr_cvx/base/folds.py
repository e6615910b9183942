"""How cross-validation splits the rows, and which alpha it then takes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold

from siqr_cvx.data.covariates import as_frame
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.frames import as_labels, as_pandas
from siqr_cvx.data.labels import in_row_order
from siqr_cvx.support.checks import check_choice, check_count
from siqr_cvx.support.coefficients import position
from siqr_cvx.support.parallel import fixed_seed
from siqr_cvx.support.types import Array, Table

N_FOLDS = 5
RULES = ("min", "1se")
Split = tuple[Array, Array]  # the positions of the rows to fit on, and of those to judge on


@dataclass(frozen=True)
class Folds:
    """Either a `count` of random folds, or given `splits` of the rows of `data`."""

    count: int = N_FOLDS
    rule: str = "min"
    data: Data | None = None
    splits: tuple[Split, ...] = ()

    @classmethod
    def read(
        cls, cv: Any, rule: Any, data: Data, groups: Any = None, X: Table | None = None
    ) -> Self:
        """Return what the arguments `cv`, `cv_rule` and `groups` stand for. `X` is that of `fit`."""
        check_choice("cv_rule", rule, RULES)
        if isinstance(cv, Integral) and groups is None:
            return cls(check_count("cv", cv, 2), rule)
        labels = _read_groups(groups, data, X)
        if isinstance(cv, Integral):
            if check_count("cv", cv, 2) > (count := len(np.unique(np.take(labels, data.rows)))):
                raise ValueError(f"cv={cv} needs as many groups; got {count}. Use a smaller cv.")
            cv = GroupKFold(cv)
        if isinstance(cv, str | type) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
            raise ValueError(
                "cv must be a number of folds, a scikit-learn splitter such as TimeSeriesSplit(), "
                f"or a list of (train, test) positions; got {cv!r}."
            )
        if hasattr(cv, "split"):  # of the rows as given, to which the user's positions refer
            y = np.zeros(data.n_given)
            y[data.rows] = data.y
            cv = cv.split(np.zeros((data.n_given, 1)), y, labels)
        found = [(_kept(train, data), _kept(test, data)) for train, test in cv]
        splits = tuple((train, test) for train, test in found if len(test))
        if not splits or not all(len(train) for train, _ in splits):
            raise ValueError(
                f"cv must give splits with rows on both sides; got {len(found)} splits. "
                "A generator serves one fit only: pass the splitter, or a list."
            )
        if rule == "1se" and len(splits) < 2:
            raise ValueError("cv_rule='1se' needs at least two splits. Use cv_rule='min'.")
        return cls(len(splits), rule, data, splits)

    def of(self, data: Data, random_state: Any) -> tuple[Data, list[Split]]:
        """Return the rows to split, and the splits, for a model that holds `data`.

        A model may have merged equal rows, which given splits can tell apart.
        """
        if self.data is not None:
            return self.data, list(self.splits)
        n_rows, least = len(data.y), max(self.count, 2 * N_FOLDS)
        if n_rows < least:
            raise ValueError(f"alpha='cv' needs at least {least} rows; got {n_rows}. Use 'bic'.")
        order = np.random.default_rng(fixed_seed(random_state)).permutation(n_rows)
        tests = np.array_split(order, self.count)
        return data, [(np.setdiff1d(np.arange(n_rows), test), test) for test in tests]

    def with_response(self, transform: Callable[[Array], Array]) -> Self:
        """Return the same folds, for a model of a transformed response."""
        if self.data is None:
            return self
        return replace(self, data=replace(self.data, y=transform(self.data.y)))


def _kept(given: Any, data: Data) -> Array:
    """Return where rows of the given ones lie in `data`, which has lost those without weight."""
    places = np.full(data.n_given, -1)
    places[data.rows] = np.arange(len(data.rows))
    try:
        found = places[np.asarray(given)] if len(given) else places[:0]
    except IndexError as error:
        raise ValueError(
            f"cv must give positions among the {data.n_given} rows: {error}."
        ) from None
    return found[found >= 0]


def _read_groups(groups: Any, data: Data, X: Any) -> Any:
    if groups is None:
        return None
    if isinstance(groups, str):
        frame = as_frame(X)
        groups = frame.iloc[:, position(groups, list(frame.columns))]
    else:
        groups = as_pandas(in_row_order("groups", groups, data.labels))
    labels = np.asarray(as_labels("groups", groups) if np.ndim(groups) == 1 else groups)
    if labels.shape != (data.n_given,):
        raise ValueError(
            f"groups needs one label per row, {data.n_given}; got shape {labels.shape}."
        )
    codes = pd.factorize(labels, sort=True)[0]
    if (codes[data.rows] < 0).any():
        raise ValueError("groups has missing labels. Give each row one, or leave those rows out.")
    return np.maximum(codes, 0)
