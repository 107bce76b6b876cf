"""What users stored with the first release still opens."""

import pickle

from tools import TESTS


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
