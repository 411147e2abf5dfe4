"""Checks of options, and the wording that error messages share."""

import difflib
import inspect
import numbers
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_is_muted = ContextVar("is_muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """Drop this thread's calls of `warn`. Python's own filters would act on the whole process."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package, which is the user's call."""
    if _is_muted.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


_INSIDE = (__name__.partition(".")[0], "functools")


_NUMPY_SCALAR = re.compile(r"""\bnp\.\w+\(('[^']*'|"[^"]*"|[^()]*)\)""")
_NEGATION = re.compile(r"^(non|not|no|un)[-_ ]?")

# What other packages call by many names, by the argument that they would be tried in.
_ADVICE = {"cov_type": " For sandwich standard errors use 'robust', or 'cluster' with cov_kwds."}

_WEIGHTS = re.compile(r".*weight.*|p?wg?t?s?|probs?")
_WEIGHT_KINDS = {
    "sampling_weights": "for a survey's weights",
    "freq_weights": "only if each row stands for so many identical observations",
}
_DESIGN = re.compile(r"strat\w*|(single_|lonely_)?psus?|cluster\w*|vce|vcov")
_OPTION_LIKENESS = 0.7  # as difflib measures it; "strata" and "data" have 0.6


def _negates(word: str, other: str) -> bool:
    """Whether `word` is like `other` with a "non" before it, and so means the opposite."""
    stem_likeness, likeness = (
        difflib.SequenceMatcher(None, text, other).ratio()
        for text in (_NEGATION.sub("", word), word)
    )
    return stem_likeness > likeness


def suggest(word: object, choices: Iterable[object], least_likeness: float = 0.6) -> str:
    """A sentence that offers the nearest of `choices`, or nothing if none is near."""
    by_key = {str(choice).strip().casefold(): choice for choice in choices}
    key = str(word).strip().casefold()
    near = difflib.get_close_matches(key, by_key, cutoff=least_likeness)
    near = [other for other in near if not (_negates(other, key) or _negates(key, other))]
    return f" Did you mean {quoted(by_key[near[0]])}?" if near else ""


def suggest_option(word: str, options: Collection[str]) -> str:
    """A sentence on what to pass in place of an unknown keyword, from among these `options`.

    The nearest name is not always the nearest meaning, so other packages' words come first.
    """
    key = word.casefold()
    if _WEIGHTS.fullmatch(key) and (kinds := [name for name in _WEIGHT_KINDS if name in options]):
        return f" Pass {', or '.join(f'{name}= {_WEIGHT_KINDS[name]}' for name in kinds)}."
    if _WEIGHTS.fullmatch(key) and "weights" in options:
        return suggest("weights", options)
    if _WEIGHTS.fullmatch(key) and "cov_type" in options:
        return " Weights belong to the model: pass it sampling_weights= for a survey's weights."
    if _DESIGN.fullmatch(key) and {"cov_kwds", "sampling_weights"} & set(options):
        return (
            " For clustered errors, call fit with cov_type='cluster' and cov_kwds={'groups': 'id'}."
            " For a survey's design, call it with cov_kwds={'groups': 'psu', 'strata': 'stratum'}."
        )
    # A keyword is never a misspelling of what is passed by position.
    options = [name for name in options if name not in ("formula", "endog", "exog")]
    return suggest(word, options, _OPTION_LIKENESS)


def quoted(value: Any) -> str:
    """As the user would write it: 7 where NumPy shows np.int64(7)."""
    return (
        _NUMPY_SCALAR.sub(r"\1", repr(value))
        .replace("np.True_", "True")
        .replace("np.False_", "False")
    )


def some(values: Iterable[Any], most: int = 4) -> str:
    """The first few values, quoted."""
    shown = [quoted(value) for value in values]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def check_choice(argument: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{argument}={quoted(value)} is not known; choose from {some(choices, 20)}."
            + (suggest(value, choices) or _ADVICE.get(argument, ""))
        )


def check_count(argument: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(
            f"{argument} must be a whole number of at least {least}, not {quoted(value)}."
        )
    if most is not None and int(value) > most:
        raise ValueError(f"{argument}={int(value):,} is past the limit of {most:,}. Ask for fewer.")
    return int(value)


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 for 95%), not {quoted(alpha)}.")


def refuse_unknown(function: Any, unknown: Collection[str], refused: Collection[str] = ()) -> None:
    """Refuse keywords that `function` does not have, offering the nearest that it does.

    Those that are `refused` are in its signature, but are not to be offered.
    """
    for name in unknown:
        known = [p for p in inspect.signature(function).parameters if p != "unknown"]
        hint = suggest_option(name, [option for option in known if option not in refused])
        raise TypeError(f"{function.__name__}() has no option {name!r}.{hint}")


def refuse_options(model: str, given: Mapping[str, object], reasons: Mapping[str, str]) -> None:
    """For the options of the mixtures that another model does not take."""
    for argument, reason in reasons.items():
        if argument in given:
            raise TypeError(f"{model} takes no {argument}=: {reason}.")
