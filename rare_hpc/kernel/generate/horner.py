"""Rewrite a step as a polynomial in what varies, so that several steps share its coefficients.

A linear model's second-order step then costs three operations instead of twenty.
"""

from collections import Counter
from collections.abc import Collection

from rare_hpc.language.calculus import dependents, walk
from rare_hpc.language.graph import ONE, ZERO, Expr

Polynomial = dict[tuple[int, ...], Expr]  # coefficients, by the sorted numbers of their factors
_MOST_TERMS = 12


def _sum(*parts: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for part in parts:
        for term, coefficient in part.items():
            result[term] = result.get(term, ZERO) + coefficient
    return result


def _nested(polynomial: Polynomial, factors: list[Expr]) -> Expr:
    counts = Counter(number for term in polynomial for number in sorted(set(term)))
    if not counts:
        return polynomial.get((), ZERO)
    common = counts.most_common(1)[0][0]
    inner = {
        term[: term.index(common)] + term[term.index(common) + 1 :]: coefficient
        for term, coefficient in polynomial.items()
        if common in term
    }
    rest = {term: coefficient for term, coefficient in polynomial.items() if common not in term}
    return _nested(rest, factors) + factors[common] * _nested(inner, factors)


def collected(expr: Expr, leaves: Collection[Expr]) -> Expr:
    """The cheaper of `expr` and its Horner form, if it is of degree one in each state.

    Higher powers of a state are left alone: expanding (x - c)^2 would lose digits.
    """
    varying, factors = dependents([expr], leaves), [x for x in walk([expr]) if x in leaves]
    known: dict[Expr, Polynomial] = {x: {(k,): ONE} for k, x in enumerate(factors)}
    for item in walk([expr]):
        if item in known:
            continue
        if item not in varying:
            known[item] = {(): item}
            continue
        a, b = known[item.args[0]], known[item.args[-1]]
        negated = {term: -coefficient for term, coefficient in b.items()}
        if item.op in ("add", "sub", "neg"):
            known[item] = _sum({} if item.op == "neg" else a, b if item.op == "add" else negated)
        elif item.op == "mul":
            pairs = ((s + t, x * y) for s, x in a.items() for t, y in b.items())
            known[item] = _sum(*({tuple(sorted(term)): product} for term, product in pairs))
        else:
            return expr
        if len(known[item]) > _MOST_TERMS:
            return expr
    if any(sum(factors[k].op == "variable" for k in term) > 1 for term in known[expr]):
        return expr
    nested = _nested(known[expr], factors)
    return nested if len(dependents([nested], leaves)) < len(varying) else expr
