"""`zoro-bench kite`, on few rollouts."""

import pytest


def test_the_published_thrusts_and_what_order_2_does_for_the_rate(bench):
    results, figures = bench("kite", "--samples", 1000)
    rows = {(row["controller"], row["order"]): row for row in results["controllers"]}
    for name in ("Nominal", "K = 0, at the optimum"):
        assert rows[name, 1]["thrust_kn"] == pytest.approx(rows[name, 1]["published_kn"], abs=2e-4)
    linear, curved = (rows["Riccati with a barrier", order] for order in (1, 2))
    assert linear["rate"] > 0.8 and curved["rate"] < 0.18 and curved["thrust_kn"] > 259.6
    mended = rows["The same, calibrated", 1]
    assert 0.159 / 3 < mended["rate"] < 0.159 and mended["thrust_kn"] > 259.6
    assert figures == 1
