"""The values that scalar CasADi expressions can take, whatever their symbols are.

A range may be too wide, but never too narrow. What is not understood has the whole line.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

Range: TypeAlias = tuple[float, float]
# Yields the operands that it needs and is sent their ranges. Recursion would overflow the stack.
Rule: TypeAlias = Generator[Any, Range, Range]

WHOLE: Range = (-math.inf, math.inf)
_POSITIVE: Range = (0.0, math.inf)
# Nodes to visit: each expression's own, and a reserve for all. What lies deeper is unknown.
_OWN_NODES, _SPARE_NODES = 150, 10_000
_MOST_ATOMS = 64  # of a quadratic form

_FIXED: dict[int, Range] = {
    **dict.fromkeys((ca.OP_SIN, ca.OP_COS, ca.OP_SIGN), (-1.0, 1.0)),
    **dict.fromkeys((ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE), (0.0, 1.0)),
    **dict.fromkeys((ca.OP_NOT, ca.OP_AND, ca.OP_OR), (0.0, 1.0)),
    ca.OP_ASIN: (-math.pi / 2, math.pi / 2),
    ca.OP_ACOS: (0.0, math.pi),
    ca.OP_ATAN2: (-math.pi, math.pi),
}
# Functions that are NaN somewhere, those that can be at a divisor of zero, and those below zero.
_PARTIAL = (ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH, ca.OP_ATANH, ca.OP_ERFINV, ca.OP_CALL)
_QUOTIENTS = (ca.OP_DIV, ca.OP_FMOD, ca.OP_REMAINDER)
_OF_POSITIVE = (ca.OP_SQRT, ca.OP_LOG, ca.OP_LOG1P, ca.OP_POW, ca.OP_CONSTPOW)
# Functions that rise, each with the start of its domain.
_RISING: dict[int, tuple[Callable[[float], Any], float]] = {
    ca.OP_SQRT: (np.sqrt, 0.0),
    ca.OP_LOG: (np.log, 0.0),
    ca.OP_LOG1P: (np.log1p, -1.0),
    ca.OP_EXP: (np.exp, -math.inf),
    ca.OP_EXPM1: (np.expm1, -math.inf),
    ca.OP_TANH: (np.tanh, -math.inf),
    ca.OP_SINH: (np.sinh, -math.inf),
    ca.OP_ASINH: (np.arcsinh, -math.inf),
    ca.OP_ATAN: (np.arctan, -math.inf),
    ca.OP_ERF: (math.erf, -math.inf),
}


def _times(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _size(a: Range) -> Range:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def _power(a: Range, exponent: float) -> Range:
    if exponent < 0:
        low, high = _power(a, -exponent)
        if low < 0 <= high:  # 1 / min(x, 0) is plus infinity for any positive x
            return WHOLE
        return (1 / high if high else -math.inf), (1 / low if low else math.inf)
    if exponent % 2 == 0:
        a = _size(a)
    elif exponent % 1:
        a = max(a[0], 0.0), max(a[1], 0.0)
    return float(np.power(a[0], exponent)), float(np.power(a[1], exponent))


def _factors(node: Any) -> tuple[float, list[tuple[Any, int]]]:
    """A product's constant, and its other factors with their powers: (m v) v has v twice."""
    scale, pending, found = 1.0, [(node, 1)], dict[tuple[int, bool], tuple[Any, int]]()
    for _ in range(_MOST_ATOMS):
        if not pending:
            break
        node, power = pending.pop()
        op = node.op()
        if op == ca.OP_CONST:
            scale *= float(np.power(float(node), power))
        elif op in (ca.OP_MUL, ca.OP_DIV):
            pending += [(node.dep(0), power), (node.dep(1), power if op == ca.OP_MUL else -power)]
        elif op in (ca.OP_SQ, ca.OP_INV):
            pending.append((node.dep(0), 2 * power if op == ca.OP_SQ else -power))
        elif op in (ca.OP_NEG, ca.OP_TWICE):
            scale *= float(np.power(-1.0 if op == ca.OP_NEG else 2.0, power))
            pending.append((node.dep(0), power))
        else:
            key = node.element_hash(), power > 0
            found[key] = node, power + found.get(key, (node, 0))[1]
    return scale, [*found.values(), *pending]


class Ranges:
    """Works from the result down, and no further than can still tell anything."""

    def __init__(self) -> None:
        self._known: dict[int, Range] = {}
        self._kept: list[Any] = []  # a node's hash is its address, which must not be used again
        self._left, self._spare = 0, _SPARE_NODES

    def of(self, expression: Any) -> Range:
        """For one SX entry."""
        borrowed = self._spare // 2
        self._left = _OWN_NODES + borrowed
        self._kept.append(expression)
        stack, result = [(expression.element_hash(), self._rule(expression))], None
        with np.errstate(all="ignore"):
            while stack:
                try:
                    node = stack[-1][1].send(result)  # type: ignore[arg-type]
                except StopIteration as end:
                    low, high = end.value
                    sound = low <= high and low < math.inf and high > -math.inf
                    result = self._known[stack.pop()[0]] = (low, high) if sound else WHOLE
                    continue
                result = self._known.get(key := node.element_hash())
                if result is None:
                    stack.append((key, self._rule(node)))
        self._spare -= borrowed - min(max(self._left, 0), borrowed)
        return result or WHOLE

    def _rule(self, node: Any) -> Rule:
        op, self._left = node.op(), self._left - 1
        if op == ca.OP_CONST:
            return float(node), float(node)
        if op in _FIXED:
            return _FIXED[op]
        if op in (ca.OP_MUL, ca.OP_DIV, ca.OP_SQ, ca.OP_INV, ca.OP_NEG, ca.OP_TWICE):
            return (yield from self._product(node)) if self._left > 0 else WHOLE
        if op in (ca.OP_ADD, ca.OP_SUB):
            return (yield from self._sum(node)) if self._left > 0 else WHOLE
        if op in _RISING:
            function, start = _RISING[op]
            low, high = yield node.dep(0)
            return float(function(max(low, start))), float(function(high))
        if op in (ca.OP_FABS, ca.OP_COSH):
            low, high = _size((yield node.dep(0)))
            return (low, high) if op == ca.OP_FABS else (np.cosh(low), np.cosh(high))
        if op in (ca.OP_POW, ca.OP_CONSTPOW):
            base = yield node.dep(0)
            if node.dep(1).is_constant():
                return _power(base, float(node.dep(1)))
            return _POSITIVE if base[0] >= 0 else WHOLE
        if op == ca.OP_IF_ELSE_ZERO:
            low, high = yield node.dep(1)
            return min(low, 0.0), max(high, 0.0)
        if op == ca.OP_HYPOT:
            a, b = _size((yield node.dep(0))), _size((yield node.dep(1)))
            return math.hypot(a[0], b[0]), math.hypot(a[1], b[1])
        if op in (ca.OP_FMAX, ca.OP_FMIN):
            return (yield from self._extreme(node, max if op == ca.OP_FMAX else min))
        return WHOLE

    def _extreme(self, node: Any, pick: Callable[[float, float], float]) -> Rule:
        """Where one operand is NaN, the result is the other, even if that is the lesser."""
        a, b = (yield node.dep(0)), (yield node.dep(1))
        low, high = pick(a[0], b[0]), pick(a[1], b[1])
        for i, other in enumerate((b, a)):
            if (other[0] < low or other[1] > high) and (yield from self._may_be_nan(node.dep(i))):
                low, high = min(low, other[0]), max(high, other[1])
        return low, high

    def _may_be_nan(self, node: Any) -> Generator[Any, Range, bool]:
        pending, seen = [node], set()
        while pending and self._left > 0:
            node, self._left = pending.pop(), self._left - 1
            op = node.op()
            if op in _PARTIAL or (op in _OF_POSITIVE and (yield node.dep(0))[0] < 0):
                return True
            if op in _QUOTIENTS and not _size((yield node.dep(1)))[0]:
                return True
            if node.element_hash() not in seen:
                seen.add(node.element_hash())
                pending += [node.dep(i) for i in range(node.n_dep())]
        return bool(pending)

    def _product(self, node: Any) -> Rule:
        scale, factors = _factors(node)
        if not math.isfinite(scale):
            return WHOLE
        result = scale, scale
        for factor, power in factors:
            result = _times(result, _power((yield factor), power))
        return result

    def _terms(self, node: Any, keeps_offsets: bool) -> Iterator[tuple[float, Any]]:
        """A sum's terms, with their weights. With `keeps_offsets`, x - 1 is one term."""
        pending = [(1.0, node)]
        while pending:
            weight, node = pending.pop()
            op, self._left = node.op(), self._left - 1
            if self._left > 0 and op in (ca.OP_ADD, ca.OP_SUB):
                a, b = node.dep(0), node.dep(1)
                if not (keeps_offsets and (a.is_constant() or b.is_constant())):
                    pending += [(weight, a), (weight if op == ca.OP_ADD else -weight, b)]
                    continue
            elif self._left > 0 and op in (ca.OP_MUL, ca.OP_DIV, ca.OP_NEG, ca.OP_TWICE):
                scale, factors = _factors(node)
                if len(factors) == 1 and factors[0][1] == 1 and math.isfinite(scale):
                    pending.append((weight * scale, factors[0][0]))
                    continue
            yield weight, node

    def _sum(self, node: Any) -> Rule:
        terms, parts = [], []
        for weight, term in self._terms(node, False):
            terms.append((weight, term))
            parts.append(_times((weight, weight), (yield term)))
            if parts[-1] == WHOLE and term.op() not in (ca.OP_MUL, ca.OP_DIV):
                return WHOLE
        low, high = (sum(ends) for ends in zip(*parts, strict=True))
        if WHOLE not in parts or self._left <= 0:
            return low, high

        # Products of two factors, which have no sign of their own, may have one together.
        products, others = [], [(0.0, 0.0)]
        for (weight, term), part in zip(terms, parts, strict=True):
            scale, factors = _factors(term)
            if sorted(power for _, power in factors) in ([2], [1, 1]):
                products.append((weight * scale, factors[0][0], factors[-1][0]))
            else:
                others.append(part)
        if WHOLE not in others:
            others.append(self._quadratic_form(products))
        low, high = (sum(ends) for ends in zip(*others, strict=True))
        return low, high

    def _quadratic_form(self, products: list[tuple[float, Any, Any]]) -> Range:
        """Of the sum of weight * a * b, where a and b are linear in some atoms."""
        atoms: dict[int, int] = {}
        form = np.zeros((_MOST_ATOMS, _MOST_ATOMS))
        for weight, *pair in products:
            vectors: list[dict[int, float]] = [defaultdict(float), defaultdict(float)]
            for vector, factor in zip(vectors, pair, strict=True):
                for scale, atom in self._terms(factor, True):
                    vector[atoms.setdefault(atom.element_hash(), len(atoms))] += scale
            if len(atoms) > _MOST_ATOMS:
                return WHOLE
            a, b = vectors
            form[np.ix_(list(a), list(b))] += weight * np.outer([*a.values()], [*b.values()])
        form = form + form.T
        used = form.any(axis=0)
        units = np.sqrt(np.abs(np.diag(form)[used]))
        scaled = form[np.ix_(used, used)] / np.outer(units, units)
        if not used.any() or not np.isfinite(scaled).all():
            return WHOLE
        values, rounding = np.linalg.eigvalsh(scaled), 1e-15 * len(units)
        return (
            0.0 if values[0] >= -rounding else -math.inf,
            0.0 if values[-1] <= rounding else math.inf,
        )
