"""Sixteen numbers that a kernel treats as one, so that it runs sixteen starts at once.

The search does the same arithmetic on every start, so each start gets one lane of the processor's
vector registers. A kernel is written as if for one start. It takes its arrays in a `Record`, and
sees a `LaneArray`, whose last axis has `WIDTH` entries, as an array of such values. They add,
multiply and compare with each other and with plain numbers, a comparison giving 1 or 0 in each
lane. LLVM splits the vectors to suit the processor.

Single precision is enough to find a maximum. Everything that is reported is computed in double.
"""

from lmmformula.estimation.search.lanes.arithmetic import (
    advance,
    anywhere,
    exp,
    first_lane,
    log,
    log1p,
    maximum,
    minimum,
    sqrt,
    uniform,
    where,
)
from lmmformula.estimation.search.lanes.kernels import address, call, helper
from lmmformula.estimation.search.lanes.records import Record
from lmmformula.estimation.search.lanes.values import WIDTH, Lanes
from lmmformula.estimation.search.lanes.views import LaneArray, empty

__all__ = [
    "WIDTH",
    "LaneArray",
    "Lanes",
    "Record",
    "address",
    "advance",
    "anywhere",
    "call",
    "empty",
    "exp",
    "first_lane",
    "helper",
    "log",
    "log1p",
    "maximum",
    "minimum",
    "sqrt",
    "uniform",
    "where",
]
