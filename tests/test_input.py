"""What is accepted, and what bad input is told."""

import numpy as np
import pytest

import kalmix as km
from helpers import close, random_data, random_model

GOOD = {"F": np.eye(3), "H": np.eye(2, 3), "Q": np.eye(3), "R": np.eye(2), "P0": np.eye(3)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"F": np.ones((3, 2))}, r"F has shape \(3, 2\); it must be \(n, n\)"),
        ({"F": [1, 2, 3]}, r"F has shape \(3,\)"),
        ({"F": [[1, 2], [3]]}, "F must be a rectangular"),
        ({"H": np.ones((2, 4))}, r"H has shape \(2, 4\).*\(m, 3\)"),
        ({"H": 1}, "H is a scalar"),
        ({"Q": [1, 2]}, r"Q has shape \(2,\); it must be a scalar, \(3,\) or \(3, 3\)"),
        ({"F": np.diag([1, np.nan, 1])}, r"F\[1, 1\] is nan"),
        ({"R": np.diag([1, np.inf])}, r"R\[1, 1\] is inf"),
        (
            {"R": np.array([[1, 0.5], [0.4, 1]])},
            r"R is not symmetric: R\[0, 1\] is 0.5 but R\[1, 0\] is 0.4",
        ),
        ({"R": [np.eye(2), [[1, 2], [2, 1]]]}, r"R\[1\] is not positive semidefinite"),
        ({"R": np.array([[1e20, 0], [0, -1e-20]])}, r"variance R\[1, 1\] is -1e-20"),
        ({"R": np.array([[1e-30, 2e-30], [2e-30, 1e-30]])}, "not positive semidefinite"),
        ({"R": [[0, 1e-20], [1e-20, 1]]}, "not positive semidefinite"),
        ({"R": np.diag([1, 2 + 1j])}, r"variance R\[1, 1\] is \(2\+1j\), not real"),
        ({"Q": "big"}, "Q must hold numbers, not text"),
        ({"Q": None}, "Q.* is nan"),
        ({"P0": "flat"}, "'diffuse' or 'stationary'"),
        ({"P0": None}, "P0"),
        ({"P0": np.full((3, 3), np.inf)}, r"P0\[0, 1\] is inf"),
        ({"x0": np.zeros((3, 1))}, r"x0 has shape \(3, 1\)"),
        ({"S": np.ones((3, 2))}, "S is too large"),
        ({"G": np.ones((3, 2))}, r"Q has shape \(3, 3\)"),
        (
            {"F": np.ones((4, 3, 3)), "H": np.ones((7, 2, 3))},
            "time axes do not agree: F has 4, H has 7",
        ),
        ({"x0": np.ones((4, 3)), "H": np.ones((7, 1, 2, 3))}, "series axes do not broadcast"),
        ({"state_names": ["a", "a", "b"]}, "3 different strings"),
        ({"predict_first": "yes"}, "True or False"),
    ],
)
def test_bad_model(changes, words):
    with pytest.raises(km.ModelError, match=words):
        km.Model(**GOOD | changes)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"z": np.ones(5)}, r"z has shape \(5,\); it must be \(T, 2\)"),
        ({"z": [[1, 2], [3, np.inf]]}, "infinite at step 1, component 1"),
        ({"z": [[1, "a"]]}, "not text"),
        ({"z": [[None, {}]]}, r"z\[0, 1\] is \{\}"),
        ({"u": [1, 2]}, "no B"),
        ({"form": "fast"}, "form must be one of"),
        ({"keep": ("mean", "lag_cov")}, "'lag_cov' is for smooth"),
        ({"errors": "ignore"}, "errors must be"),
        ({"backend": "gpu"}, "'native' or 'reference'"),
        ({"workers": 0}, "workers must be"),
        ({"after": 3}, "after must be"),
    ],
)
def test_bad_call(arguments, words, backend):
    with pytest.raises(km.ModelError, match=words):
        km.Model(**GOOD).filter(**{"z": np.ones((4, 2))} | arguments)


def test_time_axes_must_fit_the_data():
    with pytest.raises(km.ModelError, match=r"F has 3 entries.*6 steps.*6 or 5.*\(N, 1, \.\.\.\)"):
        km.Model(np.ones((3, 1, 1)), 1, 1, 1).filter(np.ones(6))
    with pytest.raises(km.ModelError, match=r"u has 5 entries.*needs 6;"):
        km.Model(1, 1, 1, 1, B=1, predict_first=True).filter(np.ones(6), np.ones(5))
    with pytest.raises(km.ModelError, match=r"z\[\.\.\., None\]"):
        km.Model(1, 1, 1, 1).filter(np.ones((3, 6)))


def test_shorthand():
    model = km.Model(
        np.eye(2), [1, 2], 3, [4], x0=5, P0=[6, np.inf], B=[7, 8], G=[9, 10], c=11, d=12
    )
    expected = {
        "H": [[1, 2]],
        "Q": [[3]],
        "R": [[4]],
        "x0": [5, 5],
        "P0": [[6, 0], [0, np.inf]],
        "B": [[7], [8]],
        "G": [[9], [10]],
        "c": [11, 11],
        "d": [12],
    }
    assert {name: getattr(model, name).tolist() for name in expected} == expected


def test_a_model_is_immutable_and_owns_its_arrays():
    for arguments in (GOOD, GOOD | {"c": 1}):
        F = np.eye(3)
        model = km.Model(**arguments | {"F": F})
        F[0, 0] = 5
        assert model.F[0, 0] == 1
        with pytest.raises(ValueError, match="read-only"):
            model.Q[0, 0] = 2
        with pytest.raises(AttributeError):
            model.F = F


def test_rounding_in_a_covariance_is_forgiven(rng):
    root = rng.standard_normal((6, 2))
    for dtype in (np.float64, np.float32):
        Q = (root @ root.T).astype(dtype)
        Q[0, 1] = np.nextafter(Q[0, 1], 9)
        model = km.Model(np.eye(6), np.ones(6), Q, 1).replace(R=2)
        np.testing.assert_array_equal(model.Q, model.Q.T)
        close(model.Q, Q, 1e-5)


def test_every_kind_of_gap(backend):
    pandas = pytest.importorskip("pandas")
    model = km.Model(1, [[1], [1]], 1, 1, P0=1)
    masked = np.ma.array([[1, 99], [3, 4]], mask=[[0, 1], [0, 0]])
    expected = model.filter([[1, np.nan], [3, 4]]).mean
    for z in ([[1, None], [3, 4]], [[1, pandas.NA], [3, 4]], masked, list(masked)):
        close(model.filter(z).mean, expected, 0)


def test_inputs_are_never_changed(backend, rng):
    model = random_model(rng, 3, 2, features="controls S")
    z, u = random_data(rng, model, 9, (5,))
    z.setflags(write=False)
    before = u.copy()
    model.smooth(z, u, keep="all").forecast(2)
    np.testing.assert_array_equal(u, before)


def test_keep(backend, rng):
    model = random_model(rng, 3, 2)
    z, _ = random_data(rng, model, 9)
    result = model.filter(z, keep="std")
    close(result.std, model.filter(z).std)
    assert not hasattr(result, "gain")
    with pytest.raises(km.ModelError, match=r"cov was not kept: call filter with keep="):
        _ = result.cov


@pytest.mark.parametrize("form", ["auto", "covariance", "joseph", "sqrt"])
def test_zero_innovation_variance(form, backend):
    model = km.Model(np.eye(2), [[0.1, 0.7], [0.3, 2.1]], 0, 0, P0=[[2, 0.3], [0.3, 1]])
    result = model.smooth([[1, 3], [1, 3], [np.nan, 3]], form=form)
    close(result.loglik, model.loglik([[1, np.nan]]))
    close(result.mean @ model.H[0], 1)
    with pytest.raises(km.NumericalError, match=r"step 1, component 1.*zero innovation variance"):
        model.filter([[1, 3], [1, 3.001]], form=form)


@pytest.mark.parametrize("form", ["auto", "information", "sqrt"])
@pytest.mark.parametrize("z", [np.zeros(900), np.full(900, np.nan)])
def test_overflow(z, form, backend):
    with pytest.raises(km.NumericalError, match=r"overflow at step 15\d"):
        km.Model([[0.5, 0], [0, 10]], [1, 0], 1, 1, P0=1).loglik(z, form=form)


def test_reprs():
    model = km.Model(1, 1, 2.5, 3)
    assert repr(model) == "Model(F=[[1]], H=[[1]], Q=[[2.5]], R=[[3]], P0='diffuse')"
    assert "2 series of 4 steps smoothed" in repr(model.smooth(np.ones((2, 4, 1))))
    assert "F=<9 x 9>" in repr(km.Model(np.eye(9), np.ones(9), 1, 1))
