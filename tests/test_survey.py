"""A few cases of each family of the survey, and checks on the survey itself.

`python -m tests.survey` is the long run.
"""

import functools
import os
from itertools import combinations

import numpy as np
import pytest

from helpers import assert_moments, close, random_data, random_model
from oracles import Joint
from survey import FAMILIES, ROUTES, apart, crossing, draw, judge, oracle, routes
from survey.drawing import matrices
from survey.judging import describe

# The child of a fork runs only kalmix, so other tests' threads do it no harm.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

SIZES_SEEDS = (*range(11), 35)
CASES = [(family, 1) for family in FAMILIES if family != "sizes"]
CASES += [("sizes", seed) for seed in SIZES_SEEDS]
CASES += [("inertial", 51)]  # Its Q is too small for the differences that check a gradient.
CASES += [("gnss", 96)]  # Its start is easy, and the next step takes a wide prior's digits.
# The reference is slow, so it gets the short cases.
SHORT = ("factors", "yields", "hierarchy", "kinematic", "gnss", "clocks", "mapping", "dosing")
REFERENCE_CASES = [(family, 1) for family in SHORT] + [("sizes", seed) for seed in range(5)]
REFERENCE_CASES += [("clocks", 15)]  # Its first piece ends on exact sensors, from a wide prior.
REFERENCE = [name for name in ROUTES if "reference" in name]
COMPILED = [name for name in ROUTES if name not in REFERENCE]


@functools.cache
def solved(family, seed):
    case = draw(family, seed)
    return case, oracle.solve(case)


def assert_right(family, seed, names):
    case, want = solved(family, seed)
    failed = apart(functools.partial(judge, case, names, want=want)).failed
    assert not failed, describe(failed)


@pytest.mark.parametrize(("family", "seed"), CASES)
def test_compiled_routes(family, seed):
    assert_right(family, seed, COMPILED)


@pytest.mark.parametrize(("family", "seed"), REFERENCE_CASES)
def test_reference_routes(family, seed):
    assert_right(family, seed, REFERENCE)


def test_each_route_meets_several_cases():
    cases = [draw(*case) for case in CASES]
    for name, route in ROUTES.items():
        assert sum(bool(route.applies(case)) for case in cases) >= 5, name


def test_sizes_hold_every_pair_of_choices():
    plans = [crossing.plan(seed) for seed in range(100)]
    choices = list(zip(*plans, strict=True))
    assert [len(set(choice)) for choice in choices] == [12, 6, 5, 3, 4, 2]
    for one, other in combinations(choices, 2):
        assert len(set(zip(one, other, strict=True))) == len(set(one)) * len(set(other))
    for field, choice in enumerate(choices):
        assert {plans[seed][field] for seed in SIZES_SEEDS} == set(choice)


@pytest.mark.parametrize("seed", SIZES_SEEDS)
def test_sizes_follow_their_plan(seed):
    case, plan = draw("sizes", seed), crossing.plan(seed)
    assert case["H"].shape == (plan.m, plan.n)
    assert (case["R"].diagonal() == 0).any() == (plan.exact != "none")
    assert np.isinf(case["P0"]).any() == ("diffuse" in plan.prior)
    assert ROUTES["stationary"].applies(case) == (plan.prior == "stationary")
    if plan.n >= 9:
        assert (np.count_nonzero(case["F"]) <= plan.n**2 // 4) == plan.sparse


def small_case(rng, features=""):
    model = random_model(rng, 3, 2, 8, features, x0=None)
    case = matrices(model) | {"z": random_data(rng, model, 8)[0]}
    return model, case if model.S is None else case | {"S": model.S}


@pytest.mark.parametrize("features", ["", "S", "varying"])
def test_oracle_agrees_with_the_joint_gaussian(features, rng):
    model, case = small_case(rng, features)
    want, joint = oracle.solve(case), Joint(model, case["z"])
    assert_moments(want.filtered, *joint.filtered())
    assert_moments(want.smoothed, *joint.smoothed())
    close(want.loglik, joint.loglik())
    predicted = joint.moments(lambda t: t, joint.measurements)[1]
    close(want.innovation_variance, predicted.diagonal(0, 1, 2))


@pytest.mark.parametrize("features", ["", "varying"])
@pytest.mark.parametrize("name", ["Q", "R", "P0"])
def test_oracle_gradient_agrees_with_differences(name, features, rng):
    case = small_case(rng, features)[1] | {"P0": np.diag([np.inf, 1, 2])}
    change = rng.normal(size=case[name].shape)
    change += change.swapaxes(-1, -2)
    up, down = (oracle.solve(case | {name: case[name] + h * change}).loglik for h in (1e-6, -1e-6))
    close((oracle.solve(case).gradient[name] * change).sum(), (up - down) / 2e-6, 1e-7)


def test_oracle_cache(tmp_path, rng):
    case = small_case(rng)[1]
    for each in (case, case | {"R": 2 * case["R"]}, case):
        assert oracle.answer(each, tmp_path).loglik == oracle.solve(each).loglik
    assert len(list(tmp_path.iterdir())) == 2


def test_every_route_fails_on_a_slightly_wrong_model(rng, monkeypatch):
    case = small_case(rng)[1]
    case["P0"] = oracle.stationary(case["F"], case["Q"])
    case["z"] = np.r_[rng.normal(size=(13, 2)), np.full((3, 2), np.nan)]
    assert judge(case) == ({}, {})
    right = routes.model
    monkeypatch.setattr(
        routes, "model", lambda case, *steps: right(case | {"Q": 1.01 * case["Q"]}, *steps)
    )
    failed = judge(case).failed
    assert set(failed) == set(ROUTES)
    assert all(error < 0.1 for error in failed.values())


def test_a_crash_is_one_failure():
    assert apart(functools.partial(os._exit, 3)).failed == {"process": "exit(3)"}
