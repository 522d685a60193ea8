import os

import numpy as np
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(params=["native", "reference"])
def backend(request, monkeypatch):
    """Runs a test with each backend as the default."""
    monkeypatch.setenv("KALMIX_BACKEND", request.param)
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(20260)
