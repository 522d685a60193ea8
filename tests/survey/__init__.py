"""Realistic models through every route of the interface, against an oracle at 1,600 bits.

A case is a dictionary of F, H, Q, R, P0, the data z and perhaps S. Its prior mean is 0, and F, H, Q
and R are constant or have one entry for each step. To look at one:

    case = draw("arima", 3)
    judge(case, ["smooth", "stream"])
"""

from .families import FAMILIES, draw
from .judging import TOLERANCE, Verdict, apart, judge
from .routes import ROUTES

__all__ = ["FAMILIES", "ROUTES", "TOLERANCE", "Verdict", "apart", "draw", "judge"]
