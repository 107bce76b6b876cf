"""A tube holds memory for per-stage inputs only once it has some."""

import numpy as np
import pytest
from cases import case, random_inputs
from equations import check

import zoro

pytestmark = pytest.mark.sanitized


@pytest.mark.parametrize("name", ["W", "G", "K", "W_add"])
def test_room_for_stages_is_taken_once_and_a_failure_keeps_the_old_value(name):
    c = case().prepare()
    inputs = random_inputs(c)
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    plain = tube.workspace_bytes
    zoro.propagate_and_tighten(c.solver, **{key: inputs[key] for key in ("P0", "W", "G", "K")})
    assert tube.workspace_bytes == plain

    stages = np.linspace(0.5, 1.5, c.N)[:, None, None] * inputs[name.removesuffix("_add")]
    with pytest.raises(zoro.CrossedBoundsError):
        zoro.propagate_and_tighten(c.solver, **{name: stages}, gamma=1e6)
    check(c, zoro.propagate_and_tighten(c.solver), **inputs)
    grown = tube.workspace_bytes
    assert grown >= plain + 2 * stages.nbytes
    for factor in (1.0, 0.5, 0.8):
        zoro.propagate_and_tighten(c.prepare().solver, **{name: factor * stages})
        check(c, tube, **inputs | {name: factor * stages})
    assert tube.workspace_bytes == grown
