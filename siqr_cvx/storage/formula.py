"""A fitted formula as plain values, and formulaic's record rebuilt from them."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, ScopedFactor, ScopedTerm
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from siqr_cvx.data.evaluation import ALIASED
from siqr_cvx.data.formulaic_api import remembers
from siqr_cvx.data.functions import FUNCTIONS
from siqr_cvx.data.syntax import tree_of
from siqr_cvx.storage.safety import check_term


def describe_formula(spec: Any) -> dict[str, Any]:
    """Return the `formula` part of a document."""
    factors = {}
    for factor in (factor for term in spec.formula for factor in term.factors):
        kind, state = spec.encoder_state.get(factor.expr, (None, {}))
        factors[factor.expr] = {
            "evaluation": factor.eval_method.value,
            "kind": kind and kind.value,
            "levels": state.get("categories"),
        }
    terms = [
        {
            "factors": [factor.expr for factor in row.term.factors],
            "blocks": [
                {"scale": block.scale, "reduced": {f.factor.expr: f.reduced for f in block.factors}}
                for block in row.scoped_terms
            ],
            "columns": list(row.columns),
        }
        for row in spec.structure
    ]
    if spec.transform_state and ALIASED not in spec.transform_state:
        raise ValueError("an earlier release fitted its formula. Fit it again")
    transforms = {call: state for call, state in spec.transform_state.items() if call != ALIASED}
    return {"factors": factors, "terms": terms, "transforms": transforms}


def own_names(formula: dict[str, Any], own: Collection[str]) -> set[str]:
    """Check every term of a described formula, and return the names of `own` that it uses."""
    codes = [code for code, each in formula["factors"].items() if each["evaluation"] == "python"]
    return {name for code in codes for name in check_term(code, own)}


def restore_formula(
    formula: dict[str, Any], variables: Collection[str], own: Mapping[str, Any]
) -> Any:
    """Return formulaic's record of a described formula, if its terms are safe to evaluate."""
    own_names(formula, own)
    factors, encoders = {}, {}
    for code, each in formula["factors"].items():
        if each["evaluation"] not in ("python", "lookup", "literal"):
            raise ValueError(f"the factor {code} has no way to be evaluated")
        factors[code] = Factor(code, eval_method=each["evaluation"])
        is_hashed = code.startswith("hashed(")
        if each["kind"] == "categorical" and each["levels"] is None and not is_hashed:
            raise ValueError(f"the category {code} has no levels")
        if each["kind"] is not None:
            state = {} if each["levels"] is None else {"categories": list(each["levels"])}
            encoders[code] = Factor.Kind(each["kind"]), state
    structure = [_term(each, factors) for each in formula["terms"]]
    return ModelSpec(
        SimpleFormula([row.term for row in structure], _ordering="none"),
        output="pandas",
        structure=structure,
        transform_state={**_transforms(formula, variables, own), ALIASED: {}},
        encoder_state=encoders,
    )


def _transforms(
    formula: dict[str, Any], variables: Collection[str], own: Mapping[str, Any]
) -> dict[str, Any]:
    """Return what each call learnt in the fit. One without a record would learn from new rows."""
    functions = {**TRANSFORMS, **FUNCTIONS, **own, "Q": None}
    learnt = {ast.unparse(ast.parse(call)): state for call, state in formula["transforms"].items()}
    for code, each in formula["factors"].items():
        for call in (
            ast.walk(tree_of(code, variables, own)) if each["evaluation"] == "python" else ()
        ):
            is_stateful = isinstance(call, ast.Call) and remembers(
                functions.get(ast.unparse(call.func))
            )
            if is_stateful and ast.unparse(call) not in learnt:
                raise ValueError(f"it lacks what {ast.unparse(call)} learnt in the fit")
    return learnt


def _term(term: dict[str, Any], factors: dict[str, Any]) -> Any:
    own = {code: factors[code] for code in term["factors"]}
    blocks = [
        ScopedTerm(
            [
                ScopedFactor(EvaluatedFactor(own[code], None), bool(is_reduced))  # type: ignore[arg-type]
                for code, is_reduced in block["reduced"].items()
            ],
            float(block["scale"]),
        )
        for block in term["blocks"]
    ]
    return EncodedTermStructure(Term(own.values()), blocks, list(map(str, term["columns"])))
