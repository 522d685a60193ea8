"""Every family by its name, and the case for a family and a seed."""

import zlib

import numpy as np

from . import crossing, physical, series

FAMILIES = {
    family.__name__: family
    for family in (
        series.structural,
        series.arima,
        series.regression,
        series.factors,
        series.autoregression,
        series.yields,
        series.nowcast,
        series.cycles,
        series.smoothing,
        series.hierarchy,
        series.daily,
        physical.kinematic,
        physical.tracker,
        physical.inertial,
        physical.compartments,
        physical.mechanical,
        physical.gnss,
        physical.fusion,
        physical.clocks,
        physical.mapping,
        physical.dosing,
        physical.thermal,
        crossing.sizes,
    )
}


def draw(family, seed):
    """The same case each time, whatever other families there are."""
    rng, make = np.random.default_rng([seed, zlib.crc32(family.encode())]), FAMILIES[family]
    return make(rng, seed) if make is crossing.sizes else make(rng)
