"""Simulated responses, for the rows of the fit or for others."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_choice
from lmmformula._random import as_seed, stream
from lmmformula._runner import Runner
from lmmformula._typing import Column, Given, NewRows, Seed
from lmmformula.design import censoring
from lmmformula.design.newdata import NewData
from lmmformula.prediction.groups import estimates, population
from lmmformula.prediction.groups.blocks import Joint
from lmmformula.prediction.groups.joint import Draws
from lmmformula.prediction.predictor import MixturePredictor
from lmmformula.results.predictions import Predictions

_WAYS = "prior", "posterior"
_GENERATORS = np.random.Generator, np.random.RandomState, np.random.BitGenerator


def _is_seed(value: object) -> bool:
    if isinstance(value, np.ndarray | Sequence) and not isinstance(value, str):
        return all(isinstance(part, int | np.integer) for part in value)
    return np.isscalar(value) or isinstance(value, (*_GENERATORS, np.random.SeedSequence))


class Simulation(Predictions):
    def _draw_anew(self, rng: np.random.Generator) -> Array | None:
        """A response for new clusters, or None if the model has no distribution of clusters."""
        return None

    @abstractmethod
    def _joint(self, purpose: str, count: int, seed: int, runner: Runner) -> Joint: ...

    def simulate(
        self,
        newdata: NewRows | Seed = None,
        *,
        rng: Seed = None,
        groups: Column = "prior",
        conditional: bool = False,
        observed: bool = True,
        labels: Column | None = None,
        **given: Given,
    ) -> pd.Series:
        """Draw a new response for each row.

        Parameters
        ----------
        newdata : DataFrame, optional
            By default, the rows of the fit. A seed in this place is taken for `rng`.
        rng : int or numpy.random.Generator, optional
            The seed. By default, each call gives other draws.
        groups : {"prior", "posterior"}
            With ``"prior"``, each group is drawn anew from the model, at the estimates. With
            ``"posterior"``, the parameters are drawn, and then each known group given its rows of
            the fit. Either way a group's rows share its one draw.
        conditional : bool
            Instead draw each row on its own, from its group's predictive distribution.
        observed : bool
            Whether the draws are censored at the family's ``lower`` and ``upper``. With ``event``
            or `Interval`, one column cannot show the censoring, and they are underlying values.
        labels : str or array_like, optional
            The groups of `newdata`, as ``groups`` in `predict`.
        **given
            As in `predict`.

        Returns
        -------
        pandas.Series
            NaN for a row that has a missing value.
        """
        if _is_seed(newdata):
            if rng is not None:
                raise TypeError("simulate got two seeds. Its first argument is newdata.")
            newdata, rng = None, newdata
        if not isinstance(groups, str):
            groups, labels = "prior", groups
        check_choice("groups", groups, _WAYS)
        if conditional and groups == "posterior":
            raise ValueError("Pass conditional=True or groups='posterior', not both.")
        given = given if labels is None else given | {"groups": labels}
        seed, spec = as_seed(rng), self._spec
        if newdata is None:
            spec.require_data("simulate without newdata")
            rows, index = self._predictor.read(None, False, given)
            listed = population.listed(rows)
        else:
            new = NewData(spec.recipe, newdata, given)
            has_bounds = observed and censoring.has(spec.recipe, *censoring.CENSORING)
            table = population.PopulationTable(
                spec=spec, new=new, anew=groups == "prior" and not conditional
            )
            listed, index = table.read(np.arange(len(new.index))), new.index
            rows = listed.rows
            if has_bounds:
                rows = replace(rows, response=new.unseen_response(True))
        with Runner() as runner:
            if groups == "posterior":
                joint = self._joint("groups='posterior'", 1, seed, runner)
                draws = estimates.simulated(joint, listed)
            else:
                draws = self._at_estimates(listed, newdata is None, conditional, seed)
        return self._as_response(rows.response.clipped(draws) if observed else draws, index)

    def _at_estimates(
        self, listed: population.Listed, is_fit: bool, conditional: bool, seed: int
    ) -> Array:
        predictor, generator = self._predictor, stream(seed, "simulate")
        if conditional or not isinstance(predictor, MixturePredictor):
            return predictor.column(listed.rows, lambda each: each.draw(generator))
        if is_fit and (drawn := self._draw_anew(generator)) is not None:
            return drawn
        draws = Draws.of(self._spec, predictor.params[None])
        return estimates.simulated(Joint(predictor=predictor, draws=draws, seed=seed), listed)

    def _as_response(self, draws: Array, index: pd.Index) -> pd.Series:
        recipe = self._spec.recipe
        if recipe.levels is None or recipe.factors[recipe.response_name].levels is None:
            return pd.Series(draws, index, name=recipe.response_name)
        codes = pd.Index(recipe.level_values).get_indexer(pd.Index(draws))
        levels = pd.Categorical.from_codes(codes, recipe.levels, ordered=True)
        return pd.Series(levels, index, name=recipe.response_name)
