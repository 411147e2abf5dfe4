"""What independent searches say: which K could win, whether to go on, and how sure the end is."""

from collections.abc import Iterator, Mapping

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation.search.annealing import can_anneal
from lmmformula.estimation.search.chains import Fits
from lmmformula.estimation.search.evolution import Outcome, separation
from lmmformula.estimation.search.mcem import MCEM
from lmmformula.estimation.search.settings import SETTINGS
from lmmformula.estimation.solution import Solution
from lmmformula.likelihood.limits import reachable
from lmmformula.likelihood.problem import Problem
from lmmformula.records.evidence import Evidence, history_of


def _doubt(searches: Mapping[int, list[Outcome]], k: int) -> float:
    """Estimate how much log-likelihood one more search with `k` components might gain.

    The estimate is the disagreement among the `searches` made so far, whose outcomes are keyed by
    K. If none at `k` has been run to convergence, it is the largest disagreement at k - 1, k and k
    + 1.
    """

    def spread(k: int) -> float:
        """Return the best value of k's searches less the median of the others; 0 with fewer than
        two.
        """
        values = sorted((o.value for o in searches.get(k, []) if o.value > -np.inf), reverse=True)
        return values[0] - float(np.median(values[1:])) if len(values) > 1 else 0.0

    if any(outcome.end is not None for outcome in searches[k]):
        return spread(k) * 2 / len(searches[k])
    return 2 * max(map(spread, (k - 1, k, k + 1)))  # two brief searches may agree by chance


def scale_of(problem: Problem, sample: Problem) -> float:
    """Return the total row weight of `problem` over that of its `sample`, to scale log-likelihoods
    by.
    """
    return 1.0 if sample is problem else float(problem.row_weights.sum() / sample.row_weights.sum())


def contenders(
    problem: Problem,
    sample: Problem,
    cost: float | None,
    rivals: Mapping[int, float],
    searches: Mapping[int, list[Outcome]],
) -> list[int]:
    """Return the K in `searches` that could still win by the criterion, the best first.

    The searches ran on a `sample` of `problem`. `cost` is the criterion's charge for a parameter,
    in log-likelihood: with None every K could win, and with inf none. `rivals` are the
    log-likelihoods of other K.
    """
    if cost is None or cost == np.inf:
        return [] if cost else list(searches)
    scale = scale_of(problem, sample)
    llfs = {k: scale * max(outcome.value for outcome in made) for k, made in searches.items()}
    scores = {k: llf - cost * problem.layout(k).size for k, llf in llfs.items()}
    others = [llf - cost * problem.layout(k).size for k, llf in rivals.items() if scale == 1]
    best = max([*scores.values(), *others], default=0.0)
    could_win = [
        k
        for k, score in scores.items()
        if score == -np.inf or score > best - scale * (SETTINGS.margin + _doubt(searches, k))
    ]
    return sorted(could_win, key=lambda k: -scores[k])


def _size(mcem: MCEM, fits: Fits) -> int:
    """Return the number of free parameters of a model with as many components as `fits` has."""
    return mcem.problem.layout(fits.rows.shape[1]).size


def _reached(mcem: MCEM, maximum: Fits, searches: list[Outcome], within: float) -> list[bool]:
    """Return, for each search, whether its best fit is about as high as `maximum`, and the same
    fit.

    It is the same if their `separation` is below 1, plus `within` for each parameter.
    """
    limit = 1 + within * _size(mcem, maximum)
    return [
        outcome.value > maximum.value[0] - mcem.settings.close
        and bool(separation(maximum, outcome.best)[0, 0] < limit)
        for outcome in searches
    ]


def _were_quick(searches: list[Outcome]) -> bool:
    """Return whether these searches, on average, stopped after about the fewest generations
    possible.
    """
    # Beside idle generations, a trace has the start, the survey, a first gain and the longer run.
    return bool(np.mean([len(each.trace) for each in searches]) <= SETTINGS.least_patience + 4)


def is_open(mcem: MCEM, searches: list[Outcome]) -> bool:
    """Return whether these searches of one K leave its maximum in doubt, as too few agree."""
    best = max(searches, key=lambda outcome: outcome.value)
    if best.value == -np.inf:
        return False
    if reachable(mcem.problem, 2) and mcem.is_at_zero(best.best.theta[0]):
        # The search of that limit takes over. But annealing makes agreement there cheap, and a
        # higher maximum may split a cluster, which only some searches find.
        return can_anneal(mcem.problem) and not _were_quick(searches)
    agreeing = sum(_reached(mcem, best.best, searches, mcem.settings.apart))
    is_easy = agreeing == len(searches) and all(outcome.was_easy for outcome in searches)
    return agreeing < (2 if is_easy else mcem.settings.agreeing)


def fell_quickly(mcem: MCEM, searches: list[Outcome]) -> bool:
    """Return whether these searches of one K stopped improving at once, and may miss a small class.

    It is False for a model in which no small class is looked for, as with random effects.
    """
    components = mcem.problem.components
    k = searches[0].members.rows.shape[1]
    can_add = len(components.regressions) == 1 and k > len(components.kinds)
    if mcem.problem.effects or not can_add or any(each.value == -np.inf for each in searches):
        return False
    return _were_quick(searches)


def searches_needed(mcem: MCEM, searches: list[Outcome], is_best: bool) -> int:
    """Return how many more searches of this K to make now: 2 while it is in doubt, or else 0.

    The limit on their number is higher if this K `is_best`. They come in pairs, whatever the number
    of cores.
    """
    most = mcem.settings.searches if is_best else mcem.settings.rival_searches
    return 2 if len(searches) < most and is_open(mcem, searches) else 0


def finalists(mcem: MCEM, searches: list[Outcome], spare: int) -> Iterator[tuple[Array, bool]]:
    """Yield the parameters of distinct fits to climb from, each with whether it could be the
    highest.

    `searches` come best first. Their best three distinct ends are followed by `spare` runners-up
    of the best search.
    """
    ends = Fits.join([outcome.best for outcome in searches])
    is_repeat = np.tril(separation(ends, ends) < 1 + SETTINGS.same * _size(mcem, ends), -1)
    for at in np.flatnonzero(~is_repeat.any(axis=1))[:3]:
        # Where the ranking is exact, it has already told them apart.
        close = SETTINGS.exactly_close if mcem.ranks_exactly else SETTINGS.close
        yield ends.theta[at], bool(ends.value[at] > ends.value[0] - close)
    for theta in searches[0].members.theta[1 : 1 + spare]:
        yield theta, False


def summarise(
    mcem: MCEM, found: Solution, reported: Fits | None, searches: list[Outcome], brief: bool
) -> Evidence:
    """Return the `Evidence` of a fit: a table of the searches, how many reached `found`, and a
    history.

    `found` is the finished maximum, and `reported` is that fit as the searches would score it, or
    None if they ran on a sample. `brief` says that this K could not win.
    """
    if brief or reported is None:  # the best search's own end has to stand for the maximum
        reached = _reached(mcem, searches[0].best, searches, SETTINGS.same)
    else:
        reached = _reached(mcem, reported, searches, SETTINGS.same)
    chosen = reached.index(True) if any(reached) else 0
    reached[chosen] = True
    shift = np.nan if reported is None else found.llf - reported.value[0]
    steps = enumerate(found.trace, searches[chosen].iterations + 1)
    trace = [*(searches[chosen].trace if reported else []), *((n, "finish", v) for n, v in steps)]
    rows = []
    for outcome, there in zip(searches, reached, strict=True):
        if there:
            llf = found.llf
            status = "duplicate"
        elif outcome.value == -np.inf:
            llf = np.nan
            status = "collapsed"
        else:
            llf = float(np.minimum(outcome.value + shift, found.llf))
            status = "dropped" if outcome.end is None else "converged"
        rows.append(
            {"kind": "random", "llf": llf, "iterations": outcome.iterations, "status": status}
        )
    rows[chosen] |= {"iterations": trace[-1][0], "status": "chosen"}
    return Evidence(
        starts={key: [row[key] for row in rows] for key in rows[0]},
        history=history_of(trace),
        n_reached=int(sum(reached)),
        brief=brief,
    )
