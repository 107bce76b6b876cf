"""A spec's probability, and how it and gamma stand in for each other."""

import copy
import pickle

import numpy as np
import pytest

import zoro
from zoro import TubeSpec, gamma_for

COPIES = [
    lambda spec: spec,
    lambda spec: pickle.loads(pickle.dumps(spec)),
    lambda spec: spec.replace(order=2),
    copy.deepcopy,
]


@pytest.mark.parametrize("copied", COPIES)
@pytest.mark.parametrize(
    ("given", "gamma", "probability"),
    [
        ({}, 1.0, 0.8413447),
        ({"gamma": 2}, 2.0, 0.9772499),
        ({"probability": 0.99}, 2.3263479, 0.99),
        ({"probability": 0.99, "gamma": 3.4}, 3.4, 0.99),
        ({"probability": 0.9, "gamma": gamma_for(0.99)}, 2.3263479, 0.9),
        ({"gamma": gamma_for(0.9, "any")}, 3.0, 0.9),
        ({"gamma": gamma_for(0.9, "any", bounds=10)}, 99**0.5, 0.99),
        ({"gamma": gamma_for(0.9, "any") / 1.5}, 2.0, 0.9),
        ({"gamma": 1 + 2 * gamma_for(0.9, "any") - 0.5}, 6.5, 0.9),
        ({"gamma": float(gamma_for(0.8, "any"))}, 2.0, 0.9772499),
    ],
)
def test_each_stands_in_for_the_other(given, gamma, probability, copied):
    spec = copied(TubeSpec([1.0], **given))
    assert (spec.gamma, spec.probability) == pytest.approx((gamma, probability), abs=1e-7)


@pytest.mark.parametrize("copied", COPIES)
def test_they_can_differ_by_bound(copied):
    gamma = {"ubx": [gamma_for(0.9, "any"), 2], "lbx": gamma_for(0.8, "any"), "ubu": np.zeros(2)}
    spec = copied(TubeSpec(gamma=gamma))
    assert spec.probability["ubx"] == pytest.approx([0.9, 0.9772499])
    assert spec.probability["lbx"] == 0.8 and spec.probability["ubu"].tolist() == [0.5, 0.5]
    spec = copied(TubeSpec(probability={"ubx": [0.5, 0.99], "lbx": 0.5}))
    assert spec.gamma["ubx"] == pytest.approx([0, 2.3263479]) and spec.gamma["lbx"] == 0


def test_a_copy_follows_what_was_given():
    asked = TubeSpec(probability=0.99)
    assert asked.replace(gamma=3.4).probability == 0.99
    assert asked.replace(probability=0.5).gamma == 0
    assert TubeSpec().replace(probability=0.5).gamma == 0
    assert TubeSpec(gamma=2).replace(probability=0.5).gamma == 2
    assert TubeSpec(gamma=2).replace(gamma=0).probability == 0.5
    assert TubeSpec(gamma=TubeSpec(gamma=gamma_for(0.9, "any")).gamma).probability == 0.9
    assert b"_spec" not in pickle.dumps(zoro.gamma_for(0.9))


@pytest.mark.parametrize("copied", COPIES)
def test_what_gamma_for_was_asked_outlasts_another_gamma(copied):
    wider = copied(TubeSpec(gamma=gamma_for(0.99)).replace(gamma=3.4))
    assert (wider.gamma, wider.probability) == (3.4, 0.99)
    assert wider.replace(gamma={"ubx": [4, 5]}).probability["ubx"].tolist() == [0.99, 0.99]
    assert wider.replace(gamma=gamma_for(0.999)).probability == 0.999
    assert wider.replace(gamma=None).gamma == 1

    mixed = TubeSpec(gamma={"ubx": [gamma_for(0.9), 1], "lbx": gamma_for(0.95)})
    found = copied(mixed.replace(gamma={"ubx": [3, 2], "lbx": 3, "lbx_e": 4, "ubu": 0})).probability
    assert found["ubx"] == pytest.approx([0.9, 0.9772499])
    assert (found["lbx"], found["lbx_e"], found["ubu"]) == (0.95, 0.95, 0.5)
    assert mixed.replace(gamma=3, tighten={"lh": [0]}).probability == 0.95


@pytest.mark.parametrize(
    "bad", [0, 1, 99, -0.1, np.nan, "high", [0.9, 0.8], {"ubx": 1.5}, {"x": 0.9}]
)
@pytest.mark.parametrize("gamma", [None, 2.0])
def test_a_bad_probability_is_refused(bad, gamma):
    with pytest.raises((ValueError, TypeError), match="probability"):
        TubeSpec(probability=bad, gamma=gamma)
