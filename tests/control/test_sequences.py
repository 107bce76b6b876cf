"""Random sequences of calls on a real solver, against a model of what should hold."""

import equations
import numpy as np
import pytest
from cases import case, covariance, random_inputs
from hypothesis import given, settings
from hypothesis import strategies as st

import zoro

pytestmark = pytest.mark.sanitized

SIZES = [
    {},
    {"phi": True, "soft": True},
    {"nx": 14, "nu": 5, "qp_solver_cond_N": 2},
    {"nx": 1, "nu": 1, "N": 1},
]
CALLS = ["keyword", "stagewise", "bound", "bad keyword", "crossing", "replace", "detach", "iterate"]


@settings(max_examples=40)
@given(
    options=st.sampled_from(SIZES),
    calls=st.lists(st.sampled_from(CALLS), min_size=1, max_size=12),
    seed=st.integers(0, 2**30),
)
def test_any_sequence_of_calls(options, calls, seed):
    c, rng = case(seed, **options).prepare(), np.random.default_rng(seed)

    def attach():
        inputs = random_inputs(c, rng.integers(100))
        inputs["tighten"] = {
            key: "all" for key in inputs["tighten"] if key == "ubu" or rng.random() < 0.6
        }
        inputs["tighten"].pop("ubu_0", None)
        zoro.Tube(c.solver, zoro.TubeSpec(**inputs), kernel=rng.choice(zoro.kernels()))
        return inputs, zoro.propagate_and_tighten(c.solver)

    inputs, tube = attach()
    for call in calls:
        name = rng.choice(["P0", "W", "G", "K"])
        change = {name: random_inputs(c, rng.integers(100))[name]}
        if call == "stagewise":
            change = {
                rng.choice(["W", "W_add"]): np.array([covariance(rng, 3) for _ in range(c.N)])
            }
        if call in ("keyword", "stagewise"):
            inputs |= change
            zoro.propagate_and_tighten(c.solver, **change)
        elif call == "bound":
            k, field = list(c.nominal)[rng.integers(len(c.nominal))]
            c.set_bound(
                k, field, c.nominal[k, field] * (1 if (k, field[1:]) == (0, "bx") else 0.97)
            )
        elif call in ("bad keyword", "crossing"):
            with pytest.raises(zoro.CrossedBoundsError if call == "crossing" else ValueError):
                zoro.propagate_and_tighten(
                    c.solver, gamma=1e9 if call == "crossing" else -1.0, **change
                )
        elif call == "iterate":
            equations.check(c, tube, **inputs)
            c.u = rng.permutation(c.u)
            zoro.propagate_and_tighten(c.prepare().solver)
        else:
            if call == "detach":
                tube.detach()
                equations.assert_same(c.feedback(), c.nominal)
                c.prepare()
            inputs, tube = attach()
    equations.check(c, tube, **inputs)
