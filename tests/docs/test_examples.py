"""Each application in examples/ runs, draws its figure, and shows what it claims to."""

import runpy

import matplotlib.pyplot as plt
import numpy as np
import pytest
from tools import TESTS, require_program

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*CasADi version")


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(name):
        names = runpy.run_path(str(TESTS.parent / "examples" / f"{name}.py"), run_name="__main__")
        assert plt.imread(f"{name}.png").std() > 0
        return names

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


def test_only_the_nominal_robot_collides(example):
    names = example("robot")
    assert names["collisions"]["Nominal MPC"] >= 8
    assert names["collisions"]["zoro"] == 0
    assert names["runs"][:, -1, 0].min() > 5, "every robust run gets past both obstacles"


def test_only_the_nominal_robot_comes_too_close_to_people(example):
    names = example("people")
    assert names["too_close"]["Nominal MPC"] >= 7
    assert names["too_close"]["zoro"] == 0


def test_the_quadrotor_crosses_the_fence_only_in_gusts_and_comes_back(example):
    names = example("quadrotor")
    distances, outcomes, fence = names["distances"], names["outcomes"], names["FENCE"]
    assert fence - 0.2 < distances[:120].max() < fence
    assert set(outcomes[:120]) == set(outcomes[-40:]) == {"solved"}
    assert "relaxed" in outcomes[210:230]
    assert fence - 0.3 < distances[-1] < fence


def test_the_building_keeps_its_joint_chance_constraint(example):
    names = example("building")
    assert names["solution"].converged
    assert names["report"].joint_rate > 0, "the bound is active"
    assert names["report"].joint_interval[1] < 0.05


def test_the_hottest_reactor_rides_its_limit(example):
    names = example("reactor")
    result, limit = names["result"], names["HOTTEST"]
    assert names["report"].verdict == "holds"
    assert max(run.x[:, 1].max() for run in result.runs) == pytest.approx(limit, abs=0.01)
    assert max(run.x[:, 1].max() for run in result.baseline.runs) > limit + 2


def test_the_hovercraft_that_learns_is_safe_and_gets_faster(example):
    names = example("drag")
    nominal, wary, learning = (np.abs(run[:, 1]) > names["LANE"] for run in names["runs"].values())
    assert nominal.mean() > 0.2 and not wary.any() and not learning.any()
    nominal, wary, learning = names["lap_times"].values()
    assert wary.min() > 1.05 * nominal.max()
    assert (np.diff(learning) < 0).all() and learning[-1] < 0.9 * wary.min()


def test_one_line_keeps_the_crane_within_its_limit(example):
    names = example("existing_program")
    before, after = (np.sum(np.abs(names[run]) > names["SWING"]) for run in ("before", "after"))
    assert before > 20 and after <= 1


def test_the_exported_loop_is_the_python_one(example):
    require_program("cmake")
    names = example("exported_c")
    np.testing.assert_allclose(names["in_c"], names["in_python"], atol=1e-6)
    assert 0.9 < names["in_c"].max() < 0.975
