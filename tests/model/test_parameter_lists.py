"""Several groups of parameters in one spec."""

import pickle

import numpy as np
import pytest
from cases import case

import zoro
from zoro import TubeSpec, UncertainParameters


def spec_with(parameters):
    return TubeSpec(np.ones(4), tighten={}, parameters=parameters)


@pytest.mark.parametrize("constant", [False, True])
def test_groups_are_independent(constant):
    c, pair = case().prepare(), [[2.0, 0.5], [0.5, 1.0]]
    groups = [
        UncertainParameters("p_2", 3.0, constant=constant),
        UncertainParameters([0, 1], pair, constant=constant),
    ]
    joined = UncertainParameters(
        [2, 0, 1], [[3, 0, 0], [0, 2, 0.5], [0, 0.5, 1]], constant=constant
    )
    expected = zoro.propagate_and_tighten(c.solver, spec_with(joined)).P
    stored = pickle.loads(pickle.dumps(spec_with(groups)))
    np.testing.assert_array_equal(zoro.propagate_and_tighten(c.solver, stored).P, expected)


def test_bad_lists_are_refused():
    one = UncertainParameters([0, 1], [1, 1])
    with pytest.raises(TypeError, match=r"parameters\[1\] must be .*UncertainParameters.* not str"):
        spec_with([one, "mass"])
    with pytest.raises(ValueError, match=r"p_1, p\[1\], is named twice: by parameters\[0\] and"):
        zoro.Tube(case().solver, spec_with([one, UncertainParameters("p_1", 1)]))
    assert spec_with([]).parameters is None
