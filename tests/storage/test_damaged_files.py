"""A file that is damaged, foreign or newer gets a clear error, and none can run code."""

import json
import pickle
import warnings
import zipfile

import numpy as np
import pytest
from stored_models import CASES, FOLDER, FUNCTIONS, new_rows, rows

import siqr_cvx as siqr
from siqr_cvx.storage.safety import check_term


@pytest.fixture
def path(tmp_path):
    return tmp_path / "damaged.siqr"


def rewrite(name, path, change, compression=zipfile.ZIP_STORED):
    """Copy a kept file, with a change to its document or its members, and correct checksums."""
    with zipfile.ZipFile(FOLDER / f"{name}.siqr") as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    document = json.loads(members.pop("model.json"))
    change(document, members)
    with zipfile.ZipFile(path, "w", compression) as archive:
        for member, content in {"model.json": json.dumps(document), **members}.items():
            archive.writestr(member, content)


def test_cut_and_flipped_files_are_refused_or_unharmed(path):
    rng, X = np.random.default_rng(0), new_rows("additive")
    content = (FOLDER / "additive.siqr").read_bytes()
    expected, n_refused = siqr.load(FOLDER / "additive.siqr").predict(X), 0
    for trial in range(600):
        damaged, place = bytearray(content), int(rng.integers(len(content)))
        damaged[place] ^= 1 << int(rng.integers(8))
        path.write_bytes(damaged if trial % 4 else content[:place])
        try:
            stored = siqr.load(path)
        except ValueError as error:
            assert str(path) in str(error)
            n_refused += 1
        else:  # the bit was in a field that means nothing, such as a member's date
            assert np.array_equal(stored.predict(X), expected)
    assert n_refused > 500


def places(value):
    """Yield each container of a document with each of its keys."""
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@pytest.mark.parametrize("name", CASES)
def test_edited_documents_give_only_value_errors(name, path):
    rng, X = np.random.default_rng(list(CASES).index(name)), new_rows(name)
    junk = [None, -1, 0, 1e300, "text", [], {}, [[1]], True, {"$": "array", "value": ["0.npy"]}]

    def change(document, members):
        found = [*places(document["inputs"]), *places(document["outputs"])]
        found += [(document, key) for key in document]
        container, key = found[rng.integers(len(found))]
        if (draw := rng.random()) < 0.2:
            del container[key]
        elif draw < 0.4:
            first, second = rng.choice(list(members), 2)
            members[first], members[second] = members[second], members[first]
        else:
            container[key] = junk[rng.integers(len(junk))]

    n_refused = 0
    for _ in range(10):
        rewrite(name, path, change)
        try:
            stored = siqr.load(path, FUNCTIONS)
        except ValueError as error:
            assert str(path) in str(error)
            n_refused += 1
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                assert len(stored.predict(X)) == len(X)
            except ValueError:
                n_refused += 1
    assert n_refused


def test_foreign_newer_and_oversized_files(path):
    def refused(reason):
        with pytest.raises(ValueError, match=f"damaged.siqr .*{reason}"):
            siqr.load(path)

    for content, reason in {
        b"": "not a model",
        b"a,b\n": "not a model",
        pickle.dumps(1): "pickle",
    }.items():
        path.write_bytes(content)
        refused(reason)
    with path.open("wb") as file:
        np.savez(file, a=[1])
    refused("has no model.json")
    rewrite("growth", path, lambda document, _: document.update(version=2))
    refused("format version 2, and this release reads up to 1")
    rewrite(
        "growth", path, lambda document, _: document["outputs"]["predict"].update(operation="new")
    )
    refused("operation 'new'")
    rewrite("growth", path, lambda *_: None, zipfile.ZIP_DEFLATED)
    refused("compressed")
    rewrite(
        "growth",
        path,
        lambda _, members: members.update({"0.npy": members["0.npy"].replace(b"<f8", b"|O8")}),
    )
    refused("type object")
    with path.open("wb") as file:
        file.truncate(2**30 + 1)
    refused("at most")


def test_a_transform_never_learns_from_the_new_rows(path):
    rewrite(
        "penalized", path, lambda document, _: document["inputs"]["formula"]["transforms"].clear()
    )
    with pytest.raises(ValueError, match="lacks what bs"):
        siqr.load(path)


@pytest.mark.parametrize(
    "term",
    [
        "print(a)",
        "I(__import__('math').pi * a)",
        "np.load('a.npy')",
        "I(np.lib.scimath.sqrt(a))",
        "a.to_csv('a.csv')",
        "a.apply(print)",
        "a.where(print)",
        "I(a[print])",
        "I(a.__class__)",
        "I([x for x in a])",
        "I((lambda: a)())",
        "I(f'{a}')",
        "I(a * 9 ** 9 ** 9)",
        "bs(a, _state={})",
        "log(*a)",
    ],
)
def test_a_term_that_is_more_than_arithmetic_is_refused(term, path):
    def change(document, _):
        factors = document["inputs"]["formula"]["factors"]
        factors[term] = {"evaluation": "python", "kind": "numerical", "levels": None}

    rewrite("penalized", path, change)
    with pytest.raises(ValueError, match=r"damaged\.siqr .* neither arithmetic nor"):
        siqr.load(path)


def test_ordinary_terms_are_allowed():
    for term in ("I(a ** 2 / 10 ** 3)", "np.log1p(`a b`.fillna(0))", "C(day.dt.month, contr.sum)"):
        assert check_term(term, ["f"]) == set()
    assert check_term("f(a, k) > 1", ["f", "k", "unused"]) == {"f", "k"}


def test_save_refuses_such_a_term_and_names_a_remedy(path):
    model = siqr.LinearQuantileRegressor(formula="y ~ a.apply(abs)").fit(rows(30, 0))
    with pytest.raises(ValueError, match=r"cannot be saved: .* a\.apply.* functions="):
        model.save(path)
