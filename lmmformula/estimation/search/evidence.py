"""What independent searches say: which K could win, whether to go on, and how sure the end is."""

from collections.abc import Iterator, Mapping

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation.search.annealing import can_anneal
from lmmformula.estimation.search.chains import Fits
from lmmformula.estimation.search.mcem import Engine
from lmmformula.estimation.search.population import Outcome, separation
from lmmformula.estimation.search.settings import SETTINGS
from lmmformula.estimation.solution import Solution
from lmmformula.likelihood.limits import reachable
from lmmformula.likelihood.problem import Problem
from lmmformula.records.evidence import Evidence, history_of


def _doubt(searches: Mapping[int, list[Outcome]], k: int) -> float:
    """How much more a further search of K might find, going by how its searches disagree."""

    def spread(k: int) -> float:
        values = sorted((o.value for o in searches.get(k, []) if o.value > -np.inf), reverse=True)
        return values[0] - float(np.median(values[1:])) if len(values) > 1 else 0.0

    if any(outcome.end is not None for outcome in searches[k]):
        return spread(k) * 2 / len(searches[k])
    return 2 * max(map(spread, (k - 1, k, k + 1)))  # two brief searches may agree by chance


def scale_of(problem: Problem, sample: Problem) -> float:
    """What a sample's log-likelihoods, and their doubt, are multiplied by."""
    return 1.0 if sample is problem else float(problem.row_weights.sum() / sample.row_weights.sum())


def contenders(
    problem: Problem,
    sample: Problem,
    cost: float | None,
    rivals: Mapping[int, float],
    searches: Mapping[int, list[Outcome]],
) -> list[int]:
    """The K that could still win, the best first. `rivals` are log-likelihoods of other K.

    With no `cost` for a parameter every K could win, and with an infinite one none.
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


def _size(engine: Engine, fits: Fits) -> int:
    return engine.problem.layout(fits.rows.shape[1]).size


def _reached(engine: Engine, maximum: Fits, searches: list[Outcome], within: float) -> list[bool]:
    """Which searches ended as high as `maximum`, and `within` so much of it for each parameter."""
    limit = 1 + within * _size(engine, maximum)
    return [
        outcome.value > maximum.value[0] - engine.settings.close
        and bool(separation(maximum, outcome.best)[0, 0] < limit)
        for outcome in searches
    ]


def _were_quick(searches: list[Outcome]) -> bool:
    # Beside idle generations, a trace has the start, the survey, a first gain and the longer run.
    return bool(np.mean([len(each.trace) for each in searches]) <= SETTINGS.least_patience + 4)


def is_open(engine: Engine, searches: list[Outcome]) -> bool:
    """Whether these searches leave the maximum in doubt."""
    best = max(searches, key=lambda outcome: outcome.value)
    if best.value == -np.inf:
        return False
    if reachable(engine.problem, 2) and engine.is_at_zero(best.best.theta[0]):
        # The search of that limit takes over. But annealing makes agreement there cheap, and a
        # higher maximum may split a cluster: on state output, one search in four finds it.
        return can_anneal(engine.problem) and not _were_quick(searches)
    agreeing = sum(_reached(engine, best.best, searches, engine.settings.apart))
    is_easy = agreeing == len(searches) and all(outcome.was_easy for outcome in searches)
    return agreeing < (2 if is_easy else engine.settings.agreeing)


def fell_quickly(engine: Engine, searches: list[Outcome]) -> bool:
    """Whether these stopped improving at once. A wide basin may have hidden a small one."""
    components, k = engine.problem.components, searches[0].members.rows.shape[1]
    can_add = len(components.regressions) == 1 and k > len(components.kinds)
    if engine.problem.effects or not can_add or any(each.value == -np.inf for each in searches):
        return False
    return _were_quick(searches)


def searches_needed(engine: Engine, searches: list[Outcome], is_best: bool) -> int:
    """How many more to make now. They come in pairs, whatever the number of cores."""
    most = engine.settings.searches if is_best else engine.settings.rival_searches
    return 2 if len(searches) < most and is_open(engine, searches) else 0


def finalists(engine: Engine, searches: list[Outcome], spare: int) -> Iterator[tuple[Array, bool]]:
    """Fits to climb from, best first, each with whether it could be higher than those before."""
    ends = Fits.join([outcome.best for outcome in searches])
    is_repeat = np.tril(separation(ends, ends) < 1 + SETTINGS.same * _size(engine, ends), -1)
    for at in np.flatnonzero(~is_repeat.any(axis=1))[:3]:
        # Where the ranking is exact, it has already told them apart.
        close = SETTINGS.exactly_close if engine.ranks_exactly else SETTINGS.close
        yield ends.theta[at], bool(ends.value[at] > ends.value[0] - close)
    for theta in searches[0].members.theta[1 : 1 + spare]:
        yield theta, False


def summarise(
    engine: Engine, found: Solution, reported: Fits | None, searches: list[Outcome], brief: bool
) -> Evidence:
    """`reported` is `found` as the searches would score it; None if they ran on a sample."""
    if brief or reported is None:  # the best search's own end has to stand for the maximum
        reached = _reached(engine, searches[0].best, searches, SETTINGS.same)
    else:
        reached = _reached(engine, reported, searches, SETTINGS.same)
    chosen = reached.index(True) if any(reached) else 0
    reached[chosen] = True
    shift = np.nan if reported is None else found.llf - reported.value[0]
    steps = enumerate(found.trace, searches[chosen].iterations + 1)
    trace = [*(searches[chosen].trace if reported else []), *((n, "finish", v) for n, v in steps)]
    rows = []
    for outcome, there in zip(searches, reached, strict=True):
        if there:
            llf, status = found.llf, "duplicate"
        elif outcome.value == -np.inf:
            llf, status = np.nan, "collapsed"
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
