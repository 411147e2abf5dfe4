"""Notes on values at which the response piles up, and on bounds that miss them."""

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.design import weights
from lmmformula.design.censoring import CENSORING, EVENT, has, name_of
from lmmformula.design.recipe import Recipe
from lmmformula.design.response import Response
from lmmformula.families import Censored, Family
from lmmformula.families.distribution import Distribution
from lmmformula.families.lookup import BY_NAME, as_family
from lmmformula.families.wrappers import Wrapper
from lmmformula.records.specification import Specification

_PILE_RATIO = 5  # to the median value's count, so that a rounded response alone is no pile
_PILE_ROWS = 10  # fewer rows may be tied by chance
_END_SHARE = 0.02  # of the rows, at the largest or smallest value, that suggests censoring
_HEAP_SHARE = 0.1  # of the rows, at any one value, that could attract a component
_CAP_SHARE = 0.5  # of the rows at the highest cap, that a pile needs to pass for another cap
_SINGLE_PRECISION = 2e-7  # relative: what storing a bound as float32 can move it by
_NEAR = 0.01  # of the response's interquartile range: what rounding a bound may have moved it by
_ROWS_INSIDE = 5  # fewer may lie just inside a bound by chance


def _tally(y: Array, repeats: Array | None = None) -> tuple[Array, Array]:
    """The distinct values in order, and how many rows have each."""
    if repeats is None:
        return np.unique(y + 0.0, return_counts=True)  # -0.0 becomes 0.0
    values, which = np.unique(y + 0.0, return_inverse=True)
    return values, np.bincount(which, repeats)


def _least_pile(counts: Array) -> float:
    """How many tied rows stand out from a response whose values have these counts."""
    return _PILE_RATIO * float(np.median(counts))


def suggest_inflate(spec: Specification, value: float) -> str:
    cure = f" If those rows are a group of their own, use inflate={value:.15g}."
    return "" if spec.n_masses or spec.kind == "RandomIntercept" else cure


def _is_named_alone(family: Family) -> bool:
    """Whether the family's name, given as text, would make this very family."""
    if isinstance(family, Wrapper) or family.name not in BY_NAME:
        return False
    return Distribution(family).is_like(Distribution(as_family(family.name)))


def censored_at(spec: Specification, **bounds: float | str) -> str:
    """What to type for the model's family with these bounds, beside any that it has already."""
    family = spec.family
    typed = "results.model.family"
    given: dict[str, object] = {}
    if isinstance(family, Censored):
        given = {side: f"{typed}.{side}" for side in family.options}
        given |= {s: repr(v) for s, v in family.options.items() if isinstance(v, float | str)}
        family = family.family
        typed += ".family"
    if _is_named_alone(family):
        typed = repr(family.name)
    given |= {side: repr(value) for side, value in bounds.items()}
    return f"families.Censored({typed}, {', '.join(f'{s}={v}' for s, v in given.items())})"


def on_collapse(spec: Specification) -> tuple[str, ...]:
    """What in the response may have made every start collapse."""
    is_open = np.isinf(spec.require_data("fit").response.ends).any()
    runaway = "A component that holds almost only censored rows also counts as collapsed."
    return (runaway, *on_response(spec)) if is_open else on_response(spec)


def _has_several_caps(counts: Array) -> bool:
    """Whether the largest value is a pile, and others like it lie above the median.

    Rounding makes piles too, but seldom at the largest value, where rows are scarce.
    """
    least = max(_PILE_ROWS, _least_pile(counts))
    upper = counts[np.cumsum(counts) > counts.sum() / 2]
    caps = upper[upper >= max(least, _CAP_SHARE * counts[-1])]
    return bool(counts[-1] >= least and len(caps) > 1 and caps.sum() >= _END_SHARE * counts.sum())


def on_response(spec: Specification) -> tuple[str, ...]:
    """Remarks on a continuous response whose exact values pile up somewhere."""
    if spec.family.discrete:
        return ()
    design, name = spec.require_data("fit"), spec.recipe.response_name
    response, repeats = design.response, weights.by_kind(spec.recipe, design.weights)[0]
    exact = ~response.is_censored & (response.y != spec.recipe.inflate)
    if not exact.any():
        return ()
    values, counts = _tally(response.y[exact], None if repeats is None else repeats[exact])
    shares = counts / spec.nobs
    caps: tuple[str, ...] = ()
    if not response.bounds and _has_several_caps(counts):
        caps = (
            f"{name!r} piles up at its largest value and at some lower ones, as if top-coded at a "
            "cap that varies, for instance by year. If so, put each row's cap in a column 'cap', "
            f"and use family={censored_at(spec, upper='cap')}.",
        )
    for end, word, bound in ((-1, "largest", "upper"), (0, "smallest", "lower")):
        if counts[end] >= max(_PILE_ROWS, _END_SHARE * spec.nobs, _least_pile(counts)):
            cure = censored_at(spec, **{bound: float(values[end])})
            if spec.recipe.interval or has(spec.recipe, EVENT):  # neither takes a bound
                cure = "families.Interval, with an open end in those rows"
            return (
                f"{shares[end]:.0%} of {name!r} equals its {word} value, {values[end]:g}, "
                "as if top-coded or censored. The model takes those values as exact. If they stand "
                f"for values beyond, use family={cure}." + suggest_inflate(spec, values[end]),
                *caps,
            )
    if counts.max() >= max(_PILE_ROWS, _HEAP_SHARE * spec.nobs):
        heap = values[counts.argmax()]
        return (
            f"{name!r} is heaped: {shares.max():.0%} of it equals {heap:g}. A continuous "
            "family may spend components on the heaps. For rounded values use families.Interval, "
            "and for counts a count family." + suggest_inflate(spec, heap),
        )
    return caps


def _just_inside(y: Array, bound: Array, gap: Array) -> int:
    """How many rows fall short of their bound by no more than its rounding."""
    by_precision = (gap > 0) & (gap <= _SINGLE_PRECISION * np.abs(y))
    near = (gap > 0) & (gap < _NEAR * np.subtract(*np.quantile(y, [0.75, 0.25])))
    if not near.any():
        return int(by_precision.sum())
    rows = pd.DataFrame({"bound": bound[near], "gap": gap[near]})
    # Were rows recorded at a bound itself, it would be the right one.
    rows = rows[~rows["bound"].isin(bound[gap == 0])]
    nearest = rows[rows["gap"] == rows.groupby("bound")["gap"].transform("min")]
    counts = nearest["bound"].value_counts()
    least = _least_pile(_tally(y)[1])
    return int(max(by_precision.sum(), counts[counts >= least].sum()))


def on_unreachable_mass(recipe: Recipe, response: Response) -> tuple[str, ...]:
    """A remark if some rows of a binomial response have too few trials for its point mass."""
    is_beyond = response.trials < (recipe.inflate or 0)
    if len(recipe.response) < 2 or recipe.interval or not is_beyond.any():
        return ()
    return (
        f"{is_beyond.sum()} rows have fewer trials than inflate={recipe.inflate:g}, so they cannot "
        "be at the point mass, whose weight they pull down. Their predictions leave it out. For a "
        "mass at all successes, swap the response's two columns and use inflate=0.",
    )


def on_missed_bounds(recipe: Recipe, response: Response) -> tuple[str, ...]:
    """A remark if the response's bounds, or its point mass, seem not to be where it has them."""
    if remarks := on_unreachable_mass(recipe, response):
        return remarks
    name, y = recipe.response_name, response.y
    given = [side for side in CENSORING if has(recipe, side)]
    for side in given:
        bound = response.bounds[side]
        gap = bound - y if side == "upper" else y - bound
        if (count := _just_inside(y, bound, gap)) >= _ROWS_INSIDE:
            return (
                f"{count} rows of {name!r} lie just inside {name_of(recipe, side)}, and so count "
                "as exact. If they are censored, the bound was rounded differently from the "
                "response, as by float32: give it the very values that the response has.",
            )
    is_reached = response.is_censored.any() or any((y == response.bounds[s]).any() for s in given)
    if given and not is_reached:
        bounds = " or ".join(name_of(recipe, side) for side in given)
        return (
            f"No row of {name!r} reaches {bounds}, so nothing is censored. The response runs from "
            f"{y.min():g} to {y.max():g}. A bound must be on that scale: if the "
            "response is a log, give the bound's log.",
        )
    if recipe.interval and (mass := recipe.inflate) is not None and not recipe.counts:
        at_mass = (y == mass) & response.holds(mass, discrete=False)
        up_to = at_mass & (response.ends[1] == mass) & response.is_censored
        if up_to.any() and (at_mass & ~response.is_censored).any():
            return (
                f"{up_to.sum()} intervals say 'at most {mass:g}', and so may be at inflate="
                f"{mass:g}, though other rows are recorded exactly there. If they mean 'less "
                f"than', put {recipe.response[1]!r} just below {mass:g} in them.",
            )
    return ()
