"""The worst error of each library, at its default settings, on the ill-conditioned cases.

An error is the larger of the mean's, in standard deviations, and the covariance's, relative to
std[i] * std[j], over the filter and the smoother.
"""

import json
import warnings
from pathlib import Path

import filterpy.kalman
import numpy as np
import pykalman

import kalmix as km
from peers import statsmodels_smoother


def with_kalmix(form):
    return lambda model, z: [
        (r.mean, r.cov) for r in (model.filter(z, form=form), model.smooth(z, form=form))
    ]


def with_statsmodels(model, z):
    r = statsmodels_smoother(model, z).smooth()
    return [
        (r.filtered_state.T, r.filtered_state_cov.T),
        (r.smoothed_state.T, r.smoothed_state_cov.T),
    ]


def with_filterpy(model, z):
    peer = filterpy.kalman.KalmanFilter(model.n_states, model.n_measurements)
    peer.x, peer.P, peer.F, peer.H, peer.Q, peer.R = (
        getattr(model, name) for name in ("x0", "P0", *"FHQR")
    )
    filtered = peer.batch_filter(z, update_first=True)[:2]
    return [filtered, peer.rts_smoother(*filtered)[:2]]


def with_pykalman(model, z):
    peer = pykalman.KalmanFilter(
        model.F,
        model.H,
        model.Q,
        model.R,
        initial_state_mean=model.x0,
        initial_state_covariance=model.P0,
    )
    return [peer.filter(z), peer.smooth(z)]


def worst_error(run, case):
    try:
        results = run(km.Model(**case["model"]), np.array(case["z"], float))
    except (np.linalg.LinAlgError, ValueError):
        return "raises"
    errors = []
    for (mean, cov), truth in zip(results, (case["filtered"], case["smoothed"]), strict=True):
        std = np.sqrt(np.diagonal(truth["cov"], 0, 1, 2))
        errors += [
            np.abs((mean - truth["mean"]) / std).max(),
            np.abs((cov - truth["cov"]) / std[..., None] / std[:, None]).max(),
        ]
    return f"{np.max(errors):.0e}"


def main():
    warnings.simplefilter("ignore")
    libraries = {
        "kalmix": with_kalmix("auto"),
        "kalmix, covariance form": with_kalmix("covariance"),
        "statsmodels": with_statsmodels,
        "filterpy": with_filterpy,
        "pykalman": with_pykalman,
    }
    print(f"| Case | {' | '.join(libraries)} |\n|---|{'--:|' * len(libraries)}")
    for case in json.loads(
        (Path(__file__).parents[1] / "tests/cases/ill_conditioned.json").read_text()
    ):
        print(
            f"| {case['name']} | "
            f"{' | '.join(worst_error(run, case) for run in libraries.values())} |"
        )


if __name__ == "__main__":
    main()
