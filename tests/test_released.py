"""What users stored with each release still opens."""

import json
import pickle

import numpy as np
import pytest
from tools import TESTS

import zoro

SECOND = TESTS / "stored" / "5263490"


def test_pickles_of_the_first_release():
    old = pickle.loads((TESTS / "stored" / "release_0_1.pickle").read_bytes())
    for stored in (old, pickle.loads(again := pickle.dumps(old))):
        spec, solution, report, study = (
            stored[k] for k in ("spec", "solution", "validation", "study")
        )
        assert (spec.order, spec.disturbance, spec.on_crossing) == (1, None, "meet")
        assert spec.tighten["lh"] == {2: "all"} and spec.gamma["ubx"].tolist() == [2, 3]
        assert (spec.K.barrier, spec.K.tau, stored["riccati"].R.item()) == (1, 0.5, 3)
        assert spec.parameters.which == stored["parameters"].which == ("mass", 2)
        assert solution.cost == 4.2786266773857236 and solution.timings.total > 0
        assert report.holds and [check.rate for check in report.constraints] == [0.135, 0.17, 0.16]
        assert (stored["closed_loop"].violations, study.violation_rate, study.failures) == (
            1,
            0.025,
            0,
        )
        assert all(repr(value) for value in stored.values())
    assert b"zoro._" not in again


def assert_holds_all(stored, found, archive):
    """`found` has every value of a file, which is read here as the manual describes it."""
    if isinstance(stored, list):
        for pair in zip(stored, found, strict=True):
            assert_holds_all(*pair, archive)
    elif not isinstance(stored, dict):
        assert found == stored
    elif "array" in stored:
        np.testing.assert_array_equal(found, archive[stored["array"]], strict=True)
    elif "float" in stored:
        np.testing.assert_equal(found, float(stored["float"]))
    elif "map" in stored:
        assert list(found) == list(stored["map"])
        assert_holds_all(list(stored["map"].values()), found.values(), archive)
    else:
        assert type(found) is getattr(zoro, stored["type"])
        for name, value in stored["fields"].items():
            assert_holds_all(value, getattr(found, name), archive)


@pytest.mark.parametrize(
    ("name", "kind", "says"),
    [
        ("validation", "Validation", "FAILS at 9 of 9 tightened bounds"),
        ("study", "Study", "seed 2, step 2: NumericalError"),
        ("closed_loop", "ClosedLoop", "25% of the steps broke a bound"),
        ("solution", "Solution", "cost=7.8165638"),
    ],
)
def test_results_of_the_second_release(name, kind, says):
    pickled = pickle.loads((SECOND / "all.pickle").read_bytes())[name]
    with np.load(path := SECOND / f"{name}.zoro") as archive:
        for found in (getattr(zoro, kind).load(path), pickled):
            assert_holds_all(json.loads(archive["result.json"])["result"], found, archive)
            assert says in str(found)


def test_specs_of_the_second_release():
    old = pickle.loads((SECOND / "all.pickle").read_bytes())
    for stored in (old, pickle.loads(pickle.dumps(old))):
        spec, other = stored["spec"], stored["second_order"]
        for found, given in [
            (spec.W.Qc, np.diag([1, 2])),
            (spec.W.G, [[1, 0], [3, 1]]),
            (spec.P0, np.diag([4, 5])),
            (spec.K.Q, np.diag([6, 7])),
            ((spec.K.R.item(), spec.K.barrier, spec.K.tau), (8, 1, 0.5)),
            ((*spec.gamma["ubx"], spec.gamma["ubu"]), (2, 3, 1.5)),
            (spec.disturbance.half_widths, [0.1]),
            (spec.disturbance.G, [[0], [1]]),
            (spec.sensor.y, [[1, 0]]),
            (spec.sensor.V, [[0.25]]),
            (spec.parameters.covariance, [[0.01]]),
            (other.W, np.diag([1e-4, 1e-3])),
            (other.G, np.eye(2)),
            (other.W_add, [1e-5 * np.eye(2)] * 10),
            (other.K, [[10, 5]]),
            (other.disturbance.shape, [[2e-5, 4e-5], [4e-5, 4e-4]]),
        ]:
            np.testing.assert_array_equal(found, given)
        assert dict(spec.tighten) == {"ubx": "all", "ubu": (0,)} and spec.on_crossing == "meet"
        assert (spec.parameters.which, spec.parameters.constant) == ((2,), False)
        assert (other.order, other.gamma) == (2, pytest.approx(2.326348))
        assert all(repr(value) for value in stored.values())
