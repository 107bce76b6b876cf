"""`zoro-bench reactor`, up to where the hottest batch has reached its limit."""


def test_only_the_corners_keep_the_reactor_within_its_limits(bench):
    results, figures = bench("reactor", "--samples", 28)
    nominal, robust = results["batches"][:4], results["batches"][4:]
    assert max(row["hottest_k"] for row in nominal) > 369
    assert min(row["coldest_k"] for row in nominal) < 360.5
    assert 365.1 < max(row["hottest_k"] for row in robust) < 365.25
    assert 361.05 < min(row["coldest_k"] for row in robust) < 361.2
    assert figures == 1
