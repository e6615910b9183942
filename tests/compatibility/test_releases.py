"""Programs written for a release still run, and what a release stored still opens.

Each release is taken from git history and run in a process of its own, by store.py.
"""

import inspect
import io
import json
import os
import pickle
import re
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from siqr_cvx.cli import main
from siqr_cvx.cli.parser import build

RELEASES = ["b001c11", "da4c0e3"]
HERE = Path(__file__).parent
ROOT = HERE.parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)

pytestmark = pytest.mark.xdist_group("releases")  # one worker runs the release once


@cache
def files_of(commit):
    """Return a release's package and manual by path, or nothing without git history."""
    command = ["git", "-C", ROOT, "archive", commit, "siqr_cvx", "docs", "README.md"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return {}
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        return {item.name: tar.extractfile(item).read() for item in tar if item.isfile()}


def examples():
    for commit in RELEASES:
        for name, content in files_of(commit).items():
            if name.endswith(".md") and (blocks := BLOCK.findall(content.decode())):
                yield pytest.param(name, blocks, id=f"{commit}-{name}")


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """Return a folder with what the release stored."""
    if not files_of(request.param):
        pytest.skip(f"there is no git history with the release {request.param}")
    folder = tmp_path_factory.mktemp("release").resolve()
    for name, content in files_of(request.param).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    done = subprocess.run(
        [sys.executable, HERE / "store.py", folder],
        env=os.environ | {"PYTHONPATH": str(folder)},
        capture_output=True,
        text=True,
    )
    if done.returncode and "ECOS is not installed" in done.stderr:
        pytest.skip(f"the release {request.param} itself needs ECOS for these fits")
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture
def store(monkeypatch):
    monkeypatch.syspath_prepend(HERE)
    import store

    return store


def test_pickles_open_whole(release, store):
    frame, new = store.sample(0), store.sample(1)
    for name, old in pickle.loads((release / "fits.pickle").read_bytes()).items():
        model, rows = pickle.loads(old["pickle"]), new[old["columns"]]
        np.testing.assert_allclose(model.predict(rows), old["predictions"], 1e-10, err_msg=name)
        for attribute, value in old["results"].items():
            np.testing.assert_array_equal(getattr(model, attribute), value, f"{name}: {attribute}")
        if old["table"] is not None:
            pd.testing.assert_frame_equal(model.summary(se=None).table, old["table"], obj=name)
        if name != "local linear":
            assert "std_err" in str(model.summary(se="bootstrap", n_boot=10, random_state=0))
        assert model.plot() is not None
        again = pickle.loads(pickle.dumps(model))
        np.testing.assert_array_equal(again.predict(rows), model.predict(rows), name)
        assert clone(model).get_params().keys() == model.get_params().keys()
        if "y" in old["columns"]:
            assert np.isfinite(model.score(frame))


def test_the_same_calls_give_the_same_fits(release, store):
    stored, new = pickle.loads((release / "fits.pickle").read_bytes()), store.sample(1)
    today = store.fits(store.sample(0), store.bent)
    for name, old in stored.items():
        found = today[name][0].predict(new[old["columns"]])
        np.testing.assert_allclose(found, old["predictions"], 1e-4, err_msg=name)


def test_stored_json_verifies_and_keeps_its_keys(release, store, tmp_path):
    for name, options in store.COMMANDS.items():
        common = [str(release / "sample.csv"), "--response", "y", *options.split()]
        assert main(["verify", *common, "--coef", str(release / f"{name}.json")]) == 0, name
        assert main(["fit", *common, "--output", str(tmp_path / f"{name}.json")]) == 0
        both = (json.loads((folder / f"{name}.json").read_text()) for folder in (release, tmp_path))
        for old, new in zip(*both, strict=True):
            assert old.keys() <= new.keys()
            assert new["coef"] == pytest.approx(old["coef"], abs=1e-4)


def test_every_documented_name_and_argument_is_accepted(release, store):
    old, broken = json.loads((release / "interface.json").read_text()), []
    assert len(old["names"]) > 200
    for path, arguments in old["names"].items():
        thing = resolve_name(path)
        if arguments is None or isinstance(thing, property):
            continue
        signature, positional = inspect.signature(thing), [a[0] for a in arguments if a[1]]
        try:
            signature.bind(**{name: None for name, _, _ in arguments})
            signature.bind(**{name: None for name, _, is_optional in arguments if not is_optional})
        except TypeError as error:
            broken.append(f"{path}: {error}")
        today = [name for name, by_position, _ in store.arguments(thing) if by_position]
        if today[: len(positional)] != positional:
            broken.append(f"{path}: positional arguments {positional} are now {today}")
    for command, options in old["flags"].items():
        broken += sorted(set(options) - set(store.flags(build())[command]))
    assert broken == []


@pytest.mark.parametrize(("page", "blocks"), list(examples()))
def test_released_examples_run(page, blocks, tmp_path, monkeypatch):
    if (ROOT / page).exists() and BLOCK.findall((ROOT / page).read_text("utf-8")) == blocks:
        pytest.skip("today's page has the same code, which the test of the manual runs")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(blocks, 1):
        exec(compile(code, f"{page}, block {number}", "exec"), namespace)
