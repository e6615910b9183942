"""The families of transformations follow their published formulas."""

import numpy as np
import pytest
from scipy.special import logit

from siqr_cvx import transformations
from siqr_cvx.models.transformed.transformation import Transformation


def jones(w, lam):
    return (w**lam - w**-lam) / (2 * lam)


FORMULAS = [
    (transformations.BoxCox(), lambda y, k: (y**k - 1) / k, np.log),
    (
        transformations.SymmetricArandaOrdaz(),
        lambda y, k: 2 / k * (y**k - (1 - y) ** k) / (y**k + (1 - y) ** k),
        logit,
    ),
    (
        transformations.AsymmetricArandaOrdaz(),
        lambda y, k: np.log(((1 - y) ** -k - 1) / k),
        lambda y: np.log(-np.log(1 - y)),
    ),
    (transformations.ProposalI(False, True), jones, np.log),
    (transformations.ProposalI(True, True), lambda y, k: jones(y / (1 - y), k), logit),
    (
        transformations.ProposalI(False, False),
        lambda y, k: jones(np.log(1 + y), k),
        lambda y: np.log(np.log(1 + y)),
    ),
    (
        transformations.ProposalI(True, False),
        lambda y, k: jones(-np.log(1 - y), k),
        lambda y: np.log(-np.log(1 - y)),
    ),
    (
        transformations.ProposalII(True),
        lambda y, k: jones(((1 + y / (1 - y)) ** k - 1) / k, k),
        lambda y: np.log(-np.log(1 - y)),
    ),
]


@pytest.mark.parametrize(("family", "formula", "limit"), FORMULAS, ids=lambda v: repr(v)[:12])
def test_families_follow_their_formulas(family, formula, limit):
    y, count = np.linspace(0.02, 0.98, 12), len(family.grids)
    for lam, expected in [(0.7, formula(y, 0.7)), (0.0, limit(y))]:
        h = Transformation(family, np.full(count, lam))
        assert h.forward(y) == pytest.approx(expected, rel=1e-12)
        assert h.inverse(expected) == pytest.approx(y, rel=1e-12)
        slopes = (h.inverse(expected + 1e-6) - h.inverse(expected - 1e-6)) / 2e-6
        assert h.slope(expected) == pytest.approx(slopes, rel=1e-6)
        wild = np.array([-1e200, -1e3, 1e3, 1e200])
        assert np.isfinite([h.inverse(wild), h.slope(wild)]).all()
