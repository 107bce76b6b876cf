"""The range of an expression, against what is known of it and against sampling."""

import casadi as ca
import numpy as np
import pytest

from zoro._model.ranges import ranges_of

INF = np.inf
Q = np.array([[2.0, -1.2, 0], [-1.2, 1, 0], [0, 0, 1e-9]])
SPLINE = ca.interpolant("spline", "bspline", [np.arange(6.0)], [1, -2, 3, 0, 1, 2])


def called(function, x):
    s = type(x).sym("s", x.numel())
    return ca.Function("inner", [s], [function(s)])(x)


KNOWN = [
    (lambda x: x[0] ** 2 + x[1] ** 2, 0, INF),
    (lambda x: 0.5 * x[0] * x[0] + (x[1] - 1) * (x[1] - 1) / 3, 0, INF),
    (lambda x: (x[0] / x[2]) ** 2 + x[1] ** 2 / x[2] ** 2, 0, INF),
    (lambda x: 1 - ca.sumsqr(x), -INF, 1),
    (lambda x: ca.norm_2(x) + ca.norm_1(x) + ca.norm_inf(x) + ca.hypot(x[0], x[1]), 0, INF),
    (lambda x: ca.sqrt(x[0] ** 4 + 4), 2, INF),
    (lambda x: ca.exp(-ca.fabs(x[0])), 0, 1),
    (lambda x: 2 * ca.sin(x[0]) * ca.cos(x[1]) - ca.tanh(x[2]), -3, 3),
    (lambda x: ca.fmin(ca.fmax(x[0], -1), 2), -1, 2),
    (lambda x: 1 / (1 + x[0] ** 2), 0, 1),
    (lambda x: ca.if_else(x[0] > 0, x[1] ** 2, 1), 0, INF),
    (lambda x: (x - 1e6).T @ Q @ (x - 1e6), 0, INF),
    (lambda x: 4 - ca.bilin(Q, x, x), -INF, 4),
    (lambda x: x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2, 0, INF),
    (lambda x: called(lambda s: 1 + called(ca.sumsqr, s), x), 1, INF),
    (lambda x: x[0] ** 2 - 2.001 * x[0] * x[1] + x[1] ** 2, -INF, INF),
    (lambda x: (x[0] - 1e8) * (x[0] - 1e8 - 1) + x[1] ** 2, -INF, INF),
    (lambda x: x[2] * x[0] ** 2, -INF, INF),
    (lambda x: x[0] ** 3, -INF, INF),
    (lambda x: x[0] ** ca.floor(x[1]), -INF, INF),
    (lambda x: ca.exp(x[0]) ** x[1], 0, INF),
    (lambda x: 1 / ca.sin(x[0]), -INF, INF),
    (lambda x: ca.tanh(1 / ca.fmin(x[0], 0)), -1, 1),
    (lambda x: ca.fmax(ca.fmod(x[0], ca.fmax(x[1], 0)) ** 2, x[2]), -INF, INF),
    (lambda x: ca.fmax(ca.fmax(x[0], 0) / ca.fmax(x[1], 0), x[2]), -INF, INF),
    (lambda x: ca.fmax(x[0] ** 2 / 3, x[2]), 0, INF),
]


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_known_ranges(kind):
    x = kind.sym("x", 3)
    found = ranges_of(ca.vertcat(*(function(x) for function, _, _ in KNOWN)))
    assert found == [(least, most) for _, least, most in KNOWN]


def test_a_spline_is_unknown_and_hides_nothing_around_it():
    x = ca.MX.sym("x", 2)
    nested = called(lambda s: 1 + SPLINE(s[0]) ** 2, x)
    rows = ca.vertcat(SPLINE(x[0]), SPLINE(x[0]) ** 2 + x[1] ** 2, nested, ca.sin(x[0]))
    assert ranges_of(rows) == [(-INF, INF), (0, INF), (1, INF), (-1, 1)]


def test_deep_graphs():
    x = deep = ca.SX.sym("x", 500)
    for _ in range(20):
        deep = deep * deep[::-1] + deep
    assert ranges_of(ca.vertcat(ca.sumsqr(x), deep[0] ** 2, deep[1])) == [
        (0, INF),
        (0, INF),
        (-INF, INF),
    ]


def test_no_value_lies_outside_its_range():
    rng, x = np.random.default_rng(0), ca.SX.sym("x", 2)
    unary = [ca.sin, ca.exp, ca.fabs, ca.sqrt, ca.tanh, ca.log, ca.atan, ca.cosh, lambda a: -a]
    unary += [lambda a, n=n: a**n for n in (2, 2, 3, -1, -2, 1.5, -0.5)]
    binary = [ca.plus, ca.minus, ca.times, ca.rdivide] * 3 + [ca.fmax, ca.fmin, ca.hypot]

    def grown(depth):
        if not depth:
            return [x[0], x[1], ca.SX(rng.choice([-2.0, 0.5, 1.0, 3.0]))][rng.integers(3)]
        if rng.random() < 0.4:
            return rng.choice(unary)(grown(depth - 1))
        return rng.choice(binary)(grown(depth - 1), grown(rng.integers(depth)))

    rows = ca.vertcat(*(grown(4) for _ in range(600)))
    least, most = np.transpose(ranges_of(rows))
    values = ca.Function("f", [x], [rows])(rng.normal(size=(2, 300)) * 2).full().T
    values[~np.isfinite(values)] = np.nan
    rounding = 1e-9 * (1 + abs(values))
    assert not ((values < least - rounding) | (values > most + rounding)).any()
    assert np.isfinite(least).mean() > 0.3
