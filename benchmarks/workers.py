"""Repeated fits, shared among all the cores."""

import warnings
from collections.abc import Callable, Iterable

import joblib

from lmmformula import LmmWarning

SERIAL = {"n_jobs": 1, "progress": False}  # the options of a fit inside a worker


def _quietly(function: Callable, argument: object) -> object:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LmmWarning)
        return function(argument)


def each(function: Callable, arguments: Iterable) -> list:
    """The function's value at each argument, without the library's warnings."""
    return joblib.Parallel(-1)(joblib.delayed(_quietly)(function, one) for one in arguments)
