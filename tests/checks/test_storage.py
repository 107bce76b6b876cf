"""Results in files."""

import dataclasses
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from plants import X0, cart, solved, tank

import zoro

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def results():
    def plant(x, u, rng):
        return x + u + 0.1 * rng.normal() if rng.random() > 0.1 else [np.nan]

    study = zoro.study(tank, [0.0], 8, 3, baseline=True, plant=plant)
    assert study.errors
    report = zoro.validate(solved(cart()), samples=500, W=[1e-3, 1e-2])
    ragged = dataclasses.replace(report, P=[np.eye(1), np.eye(2)])
    return [report, ragged, study, study.runs[0], cart().solve(X0, max_iter=1)]


def assert_same(found, expected):
    assert type(found) is type(expected) or isinstance(expected, np.generic)
    if dataclasses.is_dataclass(expected):
        found, expected = vars(found), vars(expected)
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        found, expected = [found[name] for name in expected], list(expected.values())
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(found, expected)


def test_results_come_back_whole(results, tmp_path):
    for result in results:
        result.save(path := tmp_path / "résultat 1")
        assert_same(loaded := type(result).load(str(path)), result)
        assert str(loaded) == str(result)
        assert_same(pickle.loads(pickle.dumps(result)), result)
    assert list(tmp_path.iterdir()) == [path]


def test_the_first_releases_pickles_print_and_save(tmp_path):
    old = pickle.loads((STORED / "release_0_1.pickle").read_bytes()).values()
    kinds = (zoro.Validation, zoro.Study, zoro.ClosedLoop, zoro.Solution)
    results = [result for result in old if isinstance(result, kinds)]
    assert len(results) == 4
    for result in results:
        result.save(tmp_path / "old")
        assert_same(loaded := type(result).load(tmp_path / "old"), result)
        assert str(loaded) == str(result)


def test_a_file_can_be_read_without_zoro(results, tmp_path):
    results[0].save(tmp_path / "report")
    archive = np.load(tmp_path / "report")
    document = json.loads(archive["result.json"])
    assert (document["format"], document["version"]) == ("zoro", 1)
    np.testing.assert_array_equal(archive[document["result"]["fields"]["P"]["array"]], results[0].P)


def test_a_file_has_the_lowest_version_that_holds_it(results, tmp_path):
    def fields(value):
        if isinstance(value, dict):
            own = {(value["type"], name) for name in value.get("fields", ())}
            return own | fields(list(value.values()))
        return set().union(*map(fields, value)) if isinstance(value, list) else set()

    def document(path):
        with np.load(path) as archive:
            return json.loads(archive["result.json"])

    released = fields([document(path) for path in STORED.glob("*/*.zoro")])
    nominal = zoro.study(tank, [0.0], 2, 1, baseline="nominal")
    for result in (*results, nominal):
        result.save(path := tmp_path / "result")
        found, expected = document(path), {("Study", "nominal")} if result is nominal else set()
        assert (found["version"], fields(found) - released) == (1 + len(expected), expected)
    assert zoro.Study.load(path).baseline.nominal


def test_damage_is_never_silent(results, tmp_path):
    results[0].save(path := tmp_path / "report")
    data, rng = path.read_bytes(), np.random.default_rng(0)
    for at in rng.integers(len(data), size=150):
        flipped = data[:at] + bytes([data[at] ^ 1 << rng.integers(8)]) + data[at + 1 :]
        for damaged in (flipped, data[:at]):
            path.write_bytes(damaged)
            try:
                assert_same(zoro.Validation.load(path), results[0])  # a date, for instance
            except ValueError as error:
                assert "report" in str(error)


def rewritten(path, change, array=None):
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    change(document := json.loads(files["result.json"]))
    files["result.json"] = json.dumps(document)
    if array is not None:
        np.save(buffer := io.BytesIO(), array)
        files["arrays/0.npy"] = buffer.getvalue()
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)


@pytest.mark.parametrize(
    ("change", "array", "message"),
    [
        (lambda d: d.update(version=3), None, "version 3.*upgrade"),
        (lambda d: d.update(format="other"), None, "not a file of zoro's"),
        (lambda d: d["result"].update(type="Study"), None, "holds a Study, not a Validation"),
        (lambda d: d["result"]["fields"].update(samples="9"), None, "Validation.samples"),
        (lambda d: d["result"]["fields"].update(later=1), None, "Validation.later"),
        (lambda d: d["result"]["fields"].pop("P"), None, "damaged.*'P'"),
        (lambda d: None, np.array([print]), "damaged"),
        (lambda d: None, np.array(["1"]), "Validation.x"),
        (lambda d: d["result"]["fields"]["joint_interval"].pop(), None, "joint_interval"),
    ],
)
def test_a_file_that_does_not_fit_says_why(results, tmp_path, change, array, message):
    results[0].save(path := tmp_path / "report")
    rewritten(path, change, array)
    with pytest.raises(ValueError, match=message):
        zoro.Validation.load(path)


def test_foreign_files_and_bad_paths(results, tmp_path):
    np.savez(tmp_path / "other.npz", x=[1])
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("x,y\n")
    for path in (*tmp_path.iterdir(), STORED / "release_0_1.pickle"):
        with pytest.raises(ValueError, match="not a file of zoro's results"):
            zoro.Study.load(path)
    with pytest.raises(FileNotFoundError, match="nowhere/report"):
        results[0].save(tmp_path / "nowhere/report")
    with pytest.raises(TypeError, match="path"):
        zoro.Study.load(3)
