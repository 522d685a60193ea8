"""The algebraic equations, against known answers, SciPy and python-control."""

import numpy as np
import pytest
import scipy.linalg

import kalmix as km
from helpers import adjoint, cases, close, normal, random_cov


@pytest.mark.parametrize("case", cases("riccati"))
def test_case(case, backend):
    F, H, Q, R = (case[name] for name in "FHQR")
    discrete = case["time"] == "discrete"
    solve, model = (
        (km.solve_dare, km.Model(F, H, Q, R))
        if discrete
        else (km.solve_care, km.ContinuousModel(F, H, Q, R_density=R))
    )
    if "raises" in case:
        for call in (lambda: solve(F, H, Q, R), model.steady_state):
            with pytest.raises(
                km.NoSteadyStateError,
                match="not detectable.* 1.2," if discrete else "no noise drives the mode at 0,",
            ):
                call()
        return
    P, steady = np.atleast_2d(case["P"]), model.steady_state()
    std = np.sqrt(P.diagonal())
    assert (
        np.abs(solve(F, H, Q, R) - P) <= case.get("tolerance", 1e-10) * np.outer(std, std)
    ).all()
    for name in {"gain", "predictor_gain", "poles"} & set(case):
        close(getattr(steady, name).ravel(), np.ravel(case[name]), 1e-10)


def residual(continuous, P, F, H, Q, R, S):
    """Relative to P, or in continuous time to the terms."""
    if continuous:
        cross = P @ adjoint(H) + S
        terms = [F @ P, P @ adjoint(F), Q, -cross @ np.linalg.solve(R, adjoint(cross))]
        return np.linalg.norm(sum(terms)) / sum(map(np.linalg.norm, terms))
    cross = F @ P @ adjoint(H) + S
    error = (
        F @ P @ adjoint(F) + Q - cross @ np.linalg.solve(H @ P @ adjoint(H) + R, adjoint(cross)) - P
    )
    return np.linalg.norm(error) / np.linalg.norm(P)


def problem(rng, kind, continuous):
    n, m = rng.integers(1, 13), rng.integers(1, 5)
    if kind == "undriven":
        # With more unstable modes for each sensor, cond(P) nears 1e10 and the solvers refuse.
        m = max(m, (n + 3) // 4)
    F, H = (
        normal(rng, (n, n), kind == "complex") / np.sqrt(n),
        normal(rng, (m, n), kind == "complex"),
    )
    joint = random_cov(rng, n + m, (), kind == "complex")
    Q, R, S = joint[:n, :n], joint[n:, n:], joint[:n, n:] * (kind in ("S", "complex"))
    if kind == "scaled":
        x = 10 ** rng.uniform(-6, 6, n)
        F, H, Q = F * x[:, None] / x, H / x, Q * np.outer(x, x)
    elif kind == "marginal":
        F, Q = F - F.T if continuous else np.linalg.qr(F)[0], Q * 10 ** rng.uniform(-14, -6)
    elif kind == "singular":
        F[:, 0], Q = 0, np.outer(Q[0], Q[0])
    elif kind == "undriven":
        # Some mode must be unstable, or P is 0.
        F, Q = F + max(2, 1.5 - np.linalg.eigvals(F).real.max()) * np.eye(n), 0 * Q
    elif kind == "undriven, partly stable":
        poles = np.linalg.eigvals(F)
        F = F + (0.5 - poles.real.max()) * np.eye(n) if continuous else 1.5 * F / abs(poles).max()
        Q = 0 * Q
    elif kind == "exact" and not continuous and m <= n:
        R = np.outer(R[0], R[0]) * (m > 1)
    elif kind == "ratio":
        Q = Q * 10 ** rng.uniform(-10, 10)
    return F, H, Q, R, S


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    "kind",
    [
        "plain",
        "S",
        "complex",
        "scaled",
        "marginal",
        "singular",
        "undriven",
        "undriven, partly stable",
        "exact",
        "ratio",
    ],
)
def test_residual_beside_scipy(kind, continuous, backend, rng):
    ours, theirs = (
        (km.solve_care, scipy.linalg.solve_continuous_are)
        if continuous
        else (km.solve_dare, scipy.linalg.solve_discrete_are)
    )
    for _ in range(25):
        F, H, Q, R, S = matrices = problem(rng, kind, continuous)
        P = ours(F, H, Q, R, S if S.any() else None)
        try:
            bound = 10 * residual(continuous, theirs(adjoint(F), adjoint(H), Q, R, s=S), *matrices)
        except (np.linalg.LinAlgError, ValueError):
            bound = 1e-9
        assert residual(continuous, P, *matrices) <= max(bound, 1e-12)
        np.testing.assert_array_equal(P, adjoint(P))
        if continuous:
            assert (
                np.linalg.eigvals(F - (P @ adjoint(H) + S) @ np.linalg.solve(R, H)).real.max() < 0
            )
        else:
            gain = (F @ P @ adjoint(H) + S) @ np.linalg.inv(H @ P @ adjoint(H) + R)
            assert np.abs(np.linalg.eigvals(F - gain @ H)).max() < 1


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    "hidden", [[[1.0]], [[-1.0]], [[0.6, 0.8], [-0.8, 0.6]], [[1.0, 1], [0, 1]]]
)
def test_no_solution_in_disguise(hidden, seed, backend):
    rng = np.random.default_rng(seed)
    F = scipy.linalg.block_diag(hidden, [[0.5, 0.2], [0, -0.3]])
    T = np.linalg.qr(rng.standard_normal(F.shape))[0]
    F, rest = T @ F @ T.T, T[:, -2:]
    with pytest.raises(km.NoSteadyStateError, match="no noise drives"):
        km.solve_dare(F, np.eye(len(F)), rest @ rest.T, 1)
    with pytest.raises(km.NoSteadyStateError, match="not detectable"):
        km.solve_dare(F, rest.T, 1, 1)


def test_other_refusals(backend):
    with pytest.raises(km.NoSteadyStateError, match="zero on the unit circle"):
        km.models.arma([], [1.0]).steady_state()
    with pytest.raises(km.NoSteadyStateError, match="no noise drives the mode at 1,"):
        km.solve_dare(1, 1, 0, 1)
    with pytest.raises(km.NoSteadyStateError, match="not stabilisable"):
        km.dlqr(np.diag([2, 0.5]), [0, 1], 1, 1)
    with pytest.raises(km.ModelError, match="R must be positive definite"):
        km.solve_care(1, 1, 1, 0)
    with pytest.raises(km.ModelError, match="S is too large"):
        km.solve_dare(0.5, 1, 1, 1, 2)


def test_faint_noise_still_drives(backend):
    close(km.solve_dare(1, 1, 1e-20, 1) / 1e-10, 1, 1e-5)
    close(km.solve_care(0, 1, 1e-40, 1) / 1e-20, 1)
    close(
        km.solve_care(np.diag([-1e6, -1e-6]), np.eye(2), 1, 1).diagonal() * [2e6, 1],
        [1, np.sqrt(1 + 1e-12) - 1e-6],
    )


def test_lyapunov(backend, rng):
    F, Q = normal(rng, (5, 5), True) / 4, random_cov(rng, 5, (), True)
    close(km.dlyap(F, Q), scipy.linalg.solve_discrete_lyapunov(F, Q), 1e-12)
    close(
        km.lyap(F - np.eye(5), Q), scipy.linalg.solve_continuous_lyapunov(F - np.eye(5), -Q), 1e-12
    )
    close(km.dlyap(1 - 1e-9, 1) * (1 - (1 - 1e-9) ** 2), 1, 1e-6)
    with pytest.raises(km.NoSteadyStateError, match="mode at 0 is not stable"):
        km.lyap([[0, 1], [0, 0]], 1)


def test_gains_agree_with_python_control(backend, rng):
    control = pytest.importorskip("control")
    A, B, Q, R = (
        rng.standard_normal((4, 4)),
        rng.standard_normal((4, 2)),
        random_cov(rng, 4),
        random_cov(rng, 2),
    )
    for ours, theirs in ((km.dlqr, control.dlqr), (km.lqr, control.lqr)):
        (K, P, poles), (peer_K, peer_P, peer_poles) = ours(A, B, Q, R), theirs(A, B, Q, R)
        close(K, peer_K)
        close(P, peer_P)
        close(np.poly(poles), np.poly(peer_poles), 1e-5)
    close(
        km.Model(A, B.T, Q, R).steady_state().predictor_gain,
        control.dlqe(A, np.eye(4), B.T, Q, R)[0],
    )
    close(
        km.ContinuousModel(A, B.T, Q, R_density=R).steady_state().gain,
        control.lqe(A, np.eye(4), B.T, Q, R)[0],
    )


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-9, 1, 1e9]])
def test_structure(units):
    x = np.array(units)
    F = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 0.5]]) * x[:, None] / x
    for H, observable, detectable in (
        ([1, 0, 1], True, True),
        ([1, 0, 0], False, True),
        ([0, 1, 1], False, False),
    ):
        assert (km.is_observable(F, H / x), km.is_detectable(F, H / x)) == (observable, detectable)
        assert (km.is_controllable(F.T, H / x), km.is_stabilizable(F.T, H / x)) == (
            observable,
            detectable,
        )
    assert not km.is_detectable(F, [1, 0, 0] / x, continuous=True)
    assert not km.is_observable(np.eye(2), [1, 3])
    assert km.is_observable(np.eye(60, k=1) * 1e-3 + np.eye(60), np.eye(60)[0])
