"""Sixteen numbers that a kernel treats as one, so that it runs sixteen starts at once.

The search does the same arithmetic on every start, so each start gets one lane of the processor's
vector registers. A kernel is written as if for one start; `lanes(array)` views a float32 array
whose last axis has `WIDTH` entries as an array of such values. They add, multiply and compare with
each other and with plain numbers, a comparison giving 1 or 0 in each lane. LLVM splits the vectors
to suit the processor.

Single precision is enough to find a maximum. Everything that is reported is computed in double.
"""

from lmmformula.estimation.search.lanes.arithmetic import (
    advance,
    anywhere,
    exp,
    log,
    log1p,
    maximum,
    minimum,
    sqrt,
    uniform,
    where,
)
from lmmformula.estimation.search.lanes.kernels import address, call, helper
from lmmformula.estimation.search.lanes.values import WIDTH, Lanes
from lmmformula.estimation.search.lanes.views import empty, lanes, plain

__all__ = [
    "WIDTH",
    "Lanes",
    "address",
    "advance",
    "anywhere",
    "call",
    "empty",
    "exp",
    "helper",
    "lanes",
    "log",
    "log1p",
    "maximum",
    "minimum",
    "plain",
    "sqrt",
    "uniform",
    "where",
]
