"""Threads, workers, and an installation that cannot be written to."""

import os
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from catalogue import CASES, sample
from threadpoolctl import threadpool_info, threadpool_limits

import siqr_cvx as siqr
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx.problem import solver

X, y = sample()
START = "import cvxpy as cp, numpy as np, siqr_cvx as siqr\n"
START += "X = np.random.default_rng(0).normal(size=(100, 4))\n"


def run(code, **options):
    command = [sys.executable, "-c", START + code]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-600:]
    return done.stdout


@pytest.fixture
def quick_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(before)


def outcome(task):
    try:
        return np.ravel(task()).tolist()
    except ValueError as error:
        return str(error)


def test_threads_give_the_answers_and_errors_of_one_and_leave_no_trace(quick_switches):
    frame, slack = X.assign(y=y, g=np.resize(list("abc"), len(y))), cp.Variable(3)
    shared = Linear(formula="y ~ bs(age, df=4) + g").fit(frame)
    index = siqr.SingleIndexQuantileRegressor().fit(X, y)

    def lifted(tau):  # one variable, in every thread's constraints
        model = Linear(tau, constraints=lambda b: [cp.abs(b) <= slack, cp.sum(slack) <= 1])
        return model.fit(X, y).coef_

    tasks = [lambda case=case: case.fitted(X, y) for case in CASES]
    for tau in np.linspace(0.2, 0.8, 6):
        tasks += [
            lambda tau=tau: lifted(tau),
            lambda tau=tau: siqr.verify(Linear(tau), X, y, [1, 0, 0], hints=False).gap,
            lambda: siqr.MultiQuantile(Linear(), [0.3, 0.6]).fit(X, y).coef_,
            lambda: shared.predict(frame),
            lambda: shared.predict(frame.assign(g="new")),
            lambda: index.predict(X + 0.1),
        ]
    expected = [outcome(task) for task in tasks]
    with threadpool_limits(2, "blas"):
        before = list(warnings.filters), threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(outcome, tasks)) == expected
        assert (warnings.filters, threadpool_info()) == before


def test_a_users_parameter_in_a_worker():
    """Its counter meets one of the worker's own, which start again at one."""
    found = run(
        "caps = [cp.Parameter(nonneg=True, value=0.5) for _ in range(60)]\n"
        "model = siqr.LinearQuantileRegressor(constraints=lambda b: [b <= cap for cap in caps])\n"
        "fits = siqr.MultiQuantile(model, [0.25, 0.75], n_jobs=2).fit(X[:, 1:], X.sum(1))\n"
        "print(fits.coef_.max().round(9))"
    )
    assert float(found) == 0.5


def test_a_read_only_installation_without_a_home(tmp_path):
    copy = tmp_path / "siqr_cvx"
    shutil.copytree(Path(siqr.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [copy, *(path for path in copy.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()  # a file in the folder's place stops root too
    (tmp_path / "home").touch()
    environment = {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    environment |= {name: os.environ[name] for name in ["SYSTEMROOT"] if name in os.environ}
    code = "print(siqr.LinearQuantileRegressor().fit(X, X.sum(1)).coef_.sum(), siqr.__file__)"
    total, origin = run(code, env=environment, cwd=tmp_path).split(maxsplit=1)
    assert float(total) == pytest.approx(4) and origin.startswith(str(copy))


def test_verify_has_a_second_solver_without_ecos(monkeypatch):

    monkeypatch.setattr(solver, "is_installed", lambda name: name in ("CLARABEL", "HIGHS", "SCS"))
    for penalty, second in (("lasso", "HIGHS"), (cp.norm2, "SCS")):
        model = Linear(penalty=penalty, alpha=0.1).fit(X, y)
        report = siqr.verify(model, X, y, model.coef_, model.intercept_)
        assert report.ok and report.solver == second
    with pytest.raises(ValueError, match="pip install ecos"):
        Linear(solver="ECOS").fit(X, y)
