"""What a fit at one K leaves behind."""

from dataclasses import dataclass, field, replace
from typing import Any

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula.estimation.problem import Problem
from lmmformula.intercept.integrand import Integrated
from lmmformula.intercept.posteriors import InterceptPosterior
from lmmformula.mixing import Mixing
from lmmformula.parameters import Params

Trace = list[tuple[int, str, float]]  # (iteration, stage, log-likelihood)
NO_SEARCH = "pooled"  # the kind of the only start, where every row's component is known


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """How a maximum was found."""

    starts: dict[str, list[Any]] = field(default_factory=dict)  # by column; a row for each search
    history: dict[str, list[Any]] = field(default_factory=dict)  # by column
    n_reached: int | None = None  # of the searches; None where none was made
    brief: bool = False  # the K could not win, and was given less effort

    @property
    def is_unconfirmed(self) -> bool:
        """Whether a maximum that had to be searched for was reached only once."""
        return self.n_reached == 1 and NO_SEARCH not in self.starts["kind"]

    @classmethod
    def of_one(cls, kind: str, llf: float, trace: Trace) -> "Evidence":
        """Of a single run, with no search."""
        row = {
            "kind": kind,
            "llf": llf,
            "iterations": trace[-1][0] if trace else 0,
            "status": "chosen",
        }
        return cls(starts={key: [value] for key, value in row.items()}, history=history_of(trace))

    @classmethod
    def of_climb(cls, kind: str, found: "Solution") -> "Evidence":
        trace = [(at, "finish", llf) for at, llf in enumerate(found.trace, 1)]
        return replace(cls.of_one(kind, found.llf, trace), n_reached=None if kind == "given" else 1)

    def scaled(self, factor: float) -> "Evidence":
        """With every log-likelihood multiplied."""
        starts, history = (
            {**table, "llf": [factor * llf for llf in table.get("llf", [])]}
            for table in (self.starts, self.history)
        )
        return replace(self, starts=starts, history=history)

    def raised(self, old: float, new: float) -> "Evidence":
        """The same, after a further climb has moved the maximum's log-likelihood."""
        llfs = [new if llf == old else llf for llf in self.starts["llf"]]
        return replace(self, starts={**self.starts, "llf": llfs})


def history_of(trace: Trace) -> dict[str, list[Any]]:
    return {
        key: [step[at] for step in trace] for at, key in enumerate(("iteration", "stage", "llf"))
    }


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Standardised parameters, in their final order, and the E-step at them."""

    params: Params
    mixing: Mixing  # not the problem's own where the maximum lies at a limit of alpha
    llf: float
    llf_mcse: float
    resp: Array
    converged: bool
    intercepts: InterceptPosterior | None = None
    log_prior: float = 0.0
    trace: tuple[float, ...] = ()  # the `objective` after each step of the finish
    close_limits: tuple[Mixing, ...] = ()  # of alpha: near enough to have a higher maximum
    evidence: Evidence = field(default_factory=Evidence)

    @property
    def objective(self) -> float:
        """What was maximised."""
        return self.llf + self.log_prior


def measured(
    problem: Problem, params: Params, seed: int, *, converged: bool, roughly: bool = False
) -> Solution:
    """The likelihood measured afresh, free of a climb's optimism."""
    posterior, mcse = problem.measure(params, stream(seed, "measure"), roughly)
    return Solution(
        params=params,
        mixing=problem.mixing,
        llf=problem.loglike(posterior),
        llf_mcse=mcse,
        resp=posterior.resp,
        intercepts=posterior.intercepts if isinstance(posterior, Integrated) else None,
        converged=converged,
        log_prior=problem.log_prior(params)[0],
    )
