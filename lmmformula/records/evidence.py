"""How a maximum was found."""

from dataclasses import dataclass, field, replace
from typing import Any

Trace = list[tuple[int, str, float]]  # (iteration, stage, log-likelihood)
NO_SEARCH = "pooled"  # the kind of the only start, where every row's component is known


@dataclass(frozen=True, kw_only=True)
class Evidence:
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
    def of_climb(cls, kind: str, llf: float, steps: tuple[float, ...]) -> "Evidence":
        trace = [(at, "finish", value) for at, value in enumerate(steps, 1)]
        return replace(cls.of_one(kind, llf, trace), n_reached=None if kind == "given" else 1)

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
