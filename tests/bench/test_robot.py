"""`zoro-bench robot`, on a few seeds."""


def test_the_nominal_robot_collides_and_zoro_does_not(bench):
    results, figures = bench("robot", "--seeds", 3, "--repeats", 1, "--riccati", "--stress")
    nominal, robust, riccati = results["safety"]
    assert (
        nominal["samples_in_collision"]
        > 0
        == robust["samples_in_collision"]
        == riccati["samples_in_collision"]
    )
    assert (
        0 < riccati["backoff_m"] < robust["backoff_m"]
        and robust["tracking_cost"] < 2 * nominal["tracking_cost"]
    )
    assert [row["variant"] for row in results["times"]] == [
        "Python",
        "acados",
        "zoro",
        "ZoroSolver.step",
    ]
    (stress,) = results["stress"]
    assert stress["relaxed"] > 0 == stress["controls_out_of_bounds"]
    assert stress["runs_recovered"] == stress["runs_on_course"] == 3
    solved, *_, relaxed = results["recovery_times"]
    assert (solved["median_ratio"], relaxed["steps"]) == (1, stress["relaxed"])
    assert len(results["sample"]) == 3 and len(results["latency"]) == 2
    assert figures == 3
