"""The tests in an index's summary do not depend on the units of its columns."""

import numpy as np
import pandas as pd
import pytest

from siqr_cvx import AdditiveIndexQuantileRegressor, SingleIndexQuantileRegressor
from siqr_cvx.exceptions import FitWarning

rng = np.random.default_rng(0)
Z = pd.DataFrame(rng.normal(size=(300, 3)), columns=["income", "age", "idle"])
y = 4 * np.tanh(0.75 * Z.income + 0.5 * Z.age) + rng.normal(size=300)
RAW = Z * [15_000, 12, 0.01] + [50_000, 45, 0.05]
MODELS = [
    SingleIndexQuantileRegressor(formula="y ~ income + age + idle"),
    AdditiveIndexQuantileRegressor(formula="y ~ index(income, age, idle)"),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", MODELS)
def test_an_idle_column_with_small_values_is_not_significant(model):
    expected = model.fit(Z.assign(y=y)).summary().table.p_value
    with pytest.warns(FitWarning, match="that of idle.*normalize='variance'"):
        found = model.fit(RAW.assign(y=y)).summary().table
    assert abs(found.coef["idle"]) > 0.9 and found.p_value["idle"] > 0.2
    np.testing.assert_allclose(found.p_value[list(Z)], expected[list(Z)], atol=0.02)


@pytest.mark.filterwarnings("error")
def test_the_advice_gives_intervals_that_agree_with_the_tests():
    table = SingleIndexQuantileRegressor(normalize="variance").fit(RAW, y).summary().table
    assert (table.lower > 0).tolist() == [True, True, False] and table.upper["idle"] > 0
