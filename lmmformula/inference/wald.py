"""Hypotheses about the parameters, and their Wald statistics."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import suggest, warn
from lmmformula._typing import Constraints
from lmmformula.design.engines import constraints
from lmmformula.exceptions import BoundaryWarning
from lmmformula.inference.labelled import by_constraint, combinations_of
from lmmformula.inference.spelling import aliased
from lmmformula.likelihood.names import Parameter
from lmmformula.records.covariance import Covariance

_STEP = 1e-4  # in standard errors: short even for a ratio whose denominator is far from significant
_DIFFERENCED = 1e-7  # the relative error that such a step may leave in a derivative
_CONSISTENT = 1e-4  # the relative residual up to which constraints can all hold at once

_ROUNDING = 1e-12  # a smaller eigenvalue of a correlation matrix is 0, though its root is not small


class Hypothesis(NamedTuple):
    """The hypothesis R b = q, with R b and the root of its covariance at the estimates."""

    effect: Array  # R b
    target: Array  # q
    root: Array  # of the covariance of R b
    precision: float = 1e-12  # of `root`: constraints that differ by less are redundant

    def warn_if_untestable(self) -> None:
        """Warn if a constraint involves parameters that have no standard error."""
        if np.isnan(self.root).any():
            warn(
                "A constraint involves parameters without standard errors, so its test is NaN. "
                "See results.notes for the cause.",
                BoundaryWarning,
            )

    def wald(self) -> tuple[float, int]:
        """Return Wald's chi-squared statistic, and the number of constraints that are not
        redundant.
        """
        if np.isnan(self.root).any():
            return np.nan, len(self.effect)
        sd = np.maximum(np.linalg.norm(self.root, axis=1), 1e-300)
        scaled = self.root / sd[:, None]
        gap = (self.effect - self.target) / sd
        solution, _, rank, _ = np.linalg.lstsq(scaled, gap, rcond=self.precision)
        if np.linalg.norm(scaled @ solution - gap) > _CONSISTENT * (1 + np.linalg.norm(gap)):
            warn(
                "The test is NaN: the constraints contradict each other, or there are too many. "
                "With cov_type='cluster', test fewer constraints than there are clusters.",
                BoundaryWarning,
            )
            return np.nan, len(gap)
        return float(solution @ solution), int(rank)


def linearised(
    function: Callable[[Array], Array], vector: Array, covariance: Covariance
) -> Hypothesis:
    """The hypothesis that `function` of the parameters is 0, linearised by the delta method.

    Its root is NaN for a value that is not identified.
    """
    effect = function(vector)
    root = covariance.delta_method(function, vector, _STEP).identified_root
    return Hypothesis(
        effect=effect, target=np.zeros(len(effect)), root=root, precision=_DIFFERENCED
    )


def _is_text(r_matrix: object) -> bool:
    """Return whether the constraints are given as text, or as a list that holds text."""
    parts = r_matrix if isinstance(r_matrix, list | tuple) else [r_matrix]
    return any(isinstance(part, str) for part in parts)


def read_constraints(r_matrix: Constraints, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of the hypothesis R b = q, from text, arrays, or a frame that is labelled by
    parameter.
    """
    if isinstance(r_matrix, tuple) and len(r_matrix) == 2 and not _is_text(r_matrix):
        matrix, target = r_matrix
        r_matrix = combinations_of(matrix, names, "r_matrix"), by_constraint(target, matrix, "q")
    elif not (_is_text(r_matrix) or isinstance(r_matrix, Mapping)):
        r_matrix = combinations_of(r_matrix, names, "r_matrix")
    if isinstance(r_matrix, list | tuple) and _is_text(r_matrix):
        r_matrix = ", ".join(map(str, r_matrix))
    try:
        if not isinstance(r_matrix, str):
            return constraints(r_matrix, names)
        alias = {name: f"p{at}_" for at, name in enumerate(names)}
        return constraints(aliased(r_matrix, alias), list(alias.values()))
    except KeyError as error:
        word = error.args[0]
        raise ValueError(
            f"{word!r} is not a parameter.{suggest(word, names)} See results.params."
        ) from None


def root_of(matrix: Array, cov_p: Array) -> Array:
    """Return a square root of R V R', where R is `matrix` and V is the covariance `cov_p`."""
    used = matrix.any(axis=0)
    inner = matrix[:, used] @ cov_p[np.ix_(used, used)] @ matrix[:, used].T
    if np.isnan(inner).any():
        return np.full(inner.shape, np.nan)
    sd = np.sqrt(np.maximum(np.diag(inner), 0.0))[:, None]
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(inner / unit / unit.T)
    return sd * vectors * np.sqrt(np.where(values > _ROUNDING, values, 0.0))


def term_positions(parameters: Sequence[Parameter]) -> dict[str, list[int]]:
    """Return the positions of each term's coefficients in each block, by names such as
    ``comp1.far``.
    """
    positions: dict[str, list[int]] = {}
    for at, parameter in enumerate(parameters):
        if parameter.is_coefficient:
            positions.setdefault(parameter.qualified(parameter.term), []).append(at)
    return positions


def term_tests(
    parameters: Sequence[Parameter], skip_single: bool, combine_terms: Sequence[str]
) -> dict[str, list[int]]:
    """Return, for each row of ``wald_test_terms`` by name, the positions of the coefficients that
    it sets to zero.
    """
    across: dict[str, list[int]] = {}
    for at, parameter in enumerate(parameters):
        if parameter.is_coefficient and parameter.component:
            prefix = "" if parameter.role == "own" else f"{parameter.prefix}."
            across.setdefault(prefix + parameter.term, []).append(at)
    singles = term_positions(parameters)
    tests = {name: at for name, at in (across | singles).items() if len(at) > skip_single}
    for text in combine_terms:
        tests[text] = [j for name, columns in singles.items() if text in name for j in columns]
        if not tests[text]:
            raise ValueError(f"combine_terms: no term contains {text!r}.{suggest(text, singles)}")
    return tests
