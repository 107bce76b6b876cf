"""The command line, on small sizes. Times are only checked for being there."""

import json
import signal
import subprocess
import sys

import pytest
from tools import TESTS

import zoro
from zoro.bench._experiments import kernel
from zoro.bench.cli import main

COMMAND = [sys.executable, "-m", "zoro.bench"]


def by(key, rows):
    return {row[key]: row for row in rows}


def test_kernel(bench):
    results, figures = bench("kernel", "--masses", 3, "--calls", 50, "--horizons", 40, 80)
    assert len(results["updates"]) == 2 * (2 + len(zoro.kernels())) and figures == 1
    short, long = (row["workspace_bytes"] for row in results["horizons"])
    assert short < long
    if "avx2" in zoro.kernels():
        assert [row["nx"] for row in results["peak"]] == [5, 9]
        for row, N in zip(results["peak"], (20, 40), strict=True):
            for name in ("update", "products"):
                gflops = 3 * N * row["nx"] ** 3 / row[f"{name}_us"] / 1e3
                assert row[f"{name}_share"] == pytest.approx(gflops / row["peak_gflops"])
    assert [row["nx"] for row in bench("kernel", "--sweep", "1-2")[0]["sweep"]] == [1, 2]


def test_chain(bench):
    results, _ = bench("chain", "--masses", 3, "--samples", 3)
    rows = by("variant", results["times"])
    assert list(rows) == ["nominal", "Python", "acados", "zoro", "naive"]
    for row in rows.values():
        assert not row["unconverged"]
        assert row["wall_distance_m"] == pytest.approx(rows["zoro"]["wall_distance_m"], abs=1e-2)


def test_optimality(bench):
    results, _ = bench("optimality", "--noise", 4, "--masses", 3, "--repeats", 1)
    gaps = {name: row["control_gap"] for name, row in by("method", results["noise"]).items()}
    assert max(gaps["corrected"], gaps["naive"]) < 1e-5 < 1e-2 < gaps["plain"]


def test_features(bench):
    results = bench("features", "--masses", 3, "--steps", 1, "--horizons", 40)[0]
    rows = results["features"]
    assert [(r["N"], r["gains"]) for r in results["horizons"]] == [(40, "none"), (40, "Riccati")]
    assert [row["feature"] for row in rows] == 2 * [
        "plain", "Box", "Ellipsoid", "Density", "Sensor", "order=2", "Riccati"
    ]  # fmt: skip
    assert all(0 < row["tube_us"] < row["step_us"] for row in rows)


def test_learned(bench):
    (row,) = bench("learned", "--points", 3, "--steps", 1)[0]["learned"]
    assert row["plan_gap"] < 1e-8 and row["plan_change"] > 1e-3
    assert row["points"] == 3 and row["learn_us"] > 0 and row["casadi_ratio"] > 0


def test_people(bench):
    (row,) = bench("people", "--people", 2, "--steps", 1)[0]["people"]
    assert row["people"] == 2 and row["plain_us"] > 0


def test_acceleration_shortens_the_solve(bench):
    rows = bench("solve", "--masses", 3, "--samples", 2, "--repeats", 1)[0]["solves"]
    assert len(rows) == 8 and not any(row["unconverged"] for row in rows)
    kite = by("variant", rows[:4])
    assert kite["zoRO, accelerated"]["iterations"] < kite["zoRO"]["iterations"]


def test_validate(bench):
    results, _ = bench("validate", "--samples", 100, 200, "--repeats", 1)
    assert [row["samples"] for row in results["memory"] if row["peak_bytes"]] == [100, 200]
    assert len(results["speed"]) == 3


def test_info_and_mistakes(tmp_path):
    def call(*arguments):
        return subprocess.run([*COMMAND, *arguments], cwd=tmp_path, capture_output=True, text=True)

    assert zoro.build_info()["blasfeo_target"] in call("info", "--json", "info.json").stdout
    assert (
        json.loads((tmp_path / "info.json").read_text())["environment"]["zoro"] == zoro.__version__
    )
    for arguments, message in [
        (["chain", "--masses", "2"], "at least 3"),
        (["optimality", "--noise", "nan"], "positive"),
        (["robot", "--json", "nowhere/x.json"], "cannot write"),
        (["robot", "--out", "info.json"], "info.json"),
    ]:
        done = call(*arguments)
        assert done.returncode and message in done.stderr and "Traceback" not in done.stderr


def test_a_report_has_the_keys_and_types_of_the_second_release(capfd):
    def layout(report):
        parts = [report, report["environment"], *report["results"]["info"][:1]]
        return {
            (i, key, type(value)) for i, part in enumerate(parts) for key, value in part.items()
        }

    assert main(["info", "--json"]) == 0
    stored = json.loads((TESTS / "stored" / "5263490" / "info.json").read_text())
    assert layout(stored) <= layout(json.loads(capfd.readouterr().out))


def test_ctrl_c_is_clean(tmp_path):
    def hear_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        [*COMMAND, "robot"], cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c
    ) as run:
        while not (tmp_path / "figures").exists():
            with pytest.raises(subprocess.TimeoutExpired):
                run.wait(0.2)
        with pytest.raises(subprocess.TimeoutExpired):
            run.wait(3)
        run.send_signal(signal.SIGINT)
        assert (run.communicate()[1].strip(), run.returncode) == ("zoro-bench: interrupted", 130)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--masses 3 4 5 --calls 7", {"masses": [3, 4, 5], "calls": 7}),
        ("--masses 9 --masses=4 --hor 2 3", {"masses": [4], "horizons": [2, 3], "sweep": []}),
        ("--sweep 1-3 7", {"masses": [3, 5, 7, 11], "sweep": [[1, 2, 3], [7]]}),
    ],
)
def test_released_forms_of_the_options(words, expected):
    options = kernel.command.make_context("kernel", words.split()).params
    assert json.loads(json.dumps({name: options[name] for name in expected})) == expected


def test_main_returns_a_status_or_exits_as_released(capfd):
    assert main(["info", "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["options"] == {}
    assert main(["info", "--json", "nowhere/x.json"]) == 1
    for words, status in [
        ("--version", 0), ("-h", 0), ("chain --masses 3 4 -h", 0), ("", 2), ("none", 2),
        ("chain --masses", 2), ("chain --samples 1 2", 2), ("kernel --sweep 3-2", 2),
        ("info --out x", 2),
    ]:  # fmt: skip
        with pytest.raises(SystemExit) as stop:
            main(words.split())
        assert stop.value.code == status, words
    assert capfd.readouterr().out.startswith(zoro.__version__ + "\n")
