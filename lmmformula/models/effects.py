"""The arguments that ask for random effects."""

import re
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from lmmformula._messages import check_choice, quoted, some
from lmmformula._typing import EffectsCovariance, Intercepts
from lmmformula.design.frames import Frame
from lmmformula.design.syntax import RandomTerm, split_random


class EffectsOptions(NamedTuple):
    """What a model's arguments ask of its random effects, once they have been checked."""

    intercept: bool  # there are effects: those of `terms`, or else an intercept alone
    terms: Any  # a formula, or columns; None for an intercept alone
    covariance: EffectsCovariance

    @classmethod
    def of(
        cls, random_intercept: Intercepts, terms: Any, re_cov: EffectsCovariance, argument: str
    ) -> "EffectsOptions":
        """Check the arguments for random effects, and return what they ask for.

        `terms` is the formula or the columns that were given as `argument`. A plain intercept that
        the components share is returned as `random_intercept=True` would be. With multipliers it
        stays a term, since its parameters have other names, but it is estimated in the same way.
        """
        check_choice("re_cov", re_cov, get_args(EffectsCovariance))
        if not (isinstance(random_intercept, bool) or str(random_intercept) == "by_component"):
            raise ValueError(
                "random_intercept must be False, True or 'by_component', not "
                f"{quoted(random_intercept)}."
            )
        if terms is None:
            if re_cov != "full":
                raise ValueError(
                    f"re_cov={re_cov!r} is the covariance of the terms in {argument}, so give "
                    "those. For an intercept alone, use random_intercept=True or 'by_component'."
                )
            covariance = "by_component" if random_intercept == "by_component" else re_cov
            return cls(intercept=bool(random_intercept), terms=None, covariance=covariance)
        if random_intercept:
            raise ValueError(
                f"{argument} says whether there is a random intercept, so leave random_intercept "
                "out. For a multiplier in each component, use re_cov='by_component'."
            )
        if _is_intercept(terms) and re_cov != "by_component":
            return cls(intercept=True, terms=None, covariance="full")
        return cls(intercept=True, terms=terms, covariance=re_cov)


def _is_intercept(terms: Any) -> bool:
    """Return whether `terms` is the formula "~ 1", or a single column of ones."""
    if isinstance(terms, str):
        return bool(re.fullmatch(r"\s*~?\s*1\s*", terms))
    return np.shape(terms)[1:] in ((), (1,)) and bool(np.all(np.asarray(terms) == 1))


def _innermost(term: RandomTerm, given: dict[str, Any]) -> RandomTerm:
    """`term`, with the level that has the most values in the `given` data as the groups."""
    frame = Frame(given["data"])

    def n_values(level: list[str]) -> int:
        columns = {name: frame.column(name, "data (for the formula's groups)") for name in level}
        return len(pd.DataFrame(columns).drop_duplicates())

    return term.for_groups(max([term.groups, *term.outer], key=n_values))


def with_random_term(formula: str, given: dict[str, Any], model: str) -> dict[str, Any]:
    """Return the arguments `given`, with those that a term such as (1 + x | g) in `formula`
    implies.

    They are `groups`, `re_formula` and `re_cov`. A conflict is refused, and so is such a term for a
    `model` without random effects.
    """
    if (term := split_random(formula)[1]) is None:
        return given
    if "re_formula" not in given:
        raise ValueError(
            f"formula={formula!r}: {model} has no random effects. Use one of the models that do, "
            "such as LatentMixture."
        )
    if given["re_formula"] is not None or given.get("random_intercept"):
        raise ValueError(
            f"formula={formula!r} has its random effects, so leave re_formula and "
            "random_intercept out."
        )
    if term.outer:
        term = _innermost(term, given)
        if given["outer_groups"] is not None:
            raise ValueError(
                f"formula={formula!r} has its outer levels, so leave outer_groups out."
            )
        given = given | {"outer_groups": list(term.outer)}
    groups = term.groups[0] if len(term.groups) == 1 else term.groups
    is_named = isinstance(given["groups"], str | list) and given["groups"] in (groups, term.groups)
    if given["groups"] is not None and not is_named:
        raise ValueError(
            f"formula={formula!r} names the groups, {some(term.groups)}, so leave groups= out. "
            "The random effects and the mixing weights belong to the same clusters."
        )
    if term.is_diagonal and given["re_cov"] == "by_component":
        raise ValueError("re_cov='by_component' has a full covariance, so write | and not ||.")
    re_cov = "diagonal" if term.is_diagonal else given["re_cov"]
    return given | {"groups": groups, "re_formula": term.formula, "re_cov": re_cov}
