"""What a model's components are: `Component`, and the checks of the options that say it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from lmmformula._messages import check_count, quoted, some
from lmmformula._typing import NComponents, Values
from lmmformula.design import limits
from lmmformula.design.build import Design
from lmmformula.design.reading import Reading
from lmmformula.design.recipe import Recipe
from lmmformula.families import Family
from lmmformula.families.distribution import Distribution, joint_support
from lmmformula.families.lookup import FamilyLike, as_family
from lmmformula.families.ordered import Ordered
from lmmformula.families.wrappers import Wrapper, layers
from lmmformula.likelihood.random_effects import RandomEffects
from lmmformula.records.specification import Kind, Specification

_DEFAULT_CANDIDATES = list(range(1, 9))  # as in the models' signatures


@dataclass(frozen=True, eq=False)
class Component:
    """One component's further terms and its family, for ``components=``.

    Parameters
    ----------
    formula : str or array_like
        A one-sided formula of the terms that this component has beyond the main formula's, which
        alone decides on the intercept. For a model made from arrays, the further columns.
    family : str or Family, optional
        By default, the model's. Any censoring or truncation of the model's family applies to it.

    Examples
    --------
    >>> from lmmformula import Component, GlobalMixture, datasets
    >>> model = GlobalMixture.from_formula(
    ...     "np.log(price) ~ 1", datasets.load_sacramento(),
    ...     components=[Component("~ np.log(sqft)"), Component(family="t")],
    ... )
    >>> model.param_names[:6]
    ['comp1.Intercept', 'comp1.np.log(sqft)', 'sigma1', 'comp2.Intercept', 'sigma2', 'df2']
    """

    formula: str | Values = "~ 1"
    family: FamilyLike | None = None


def _wrapped_like(model: Family, own: FamilyLike | None, number: int) -> Family:
    if own is None:
        return model
    family: Family = as_family(own)
    if isinstance(family, Wrapper):
        raise ValueError(
            f"components: component {number} is {family.word}, but that describes the response, "
            f"which all components share. Pass family={type(family).__name__}(...) to the model, "
            "and give each Component a plain family."
        )
    for wrapper in reversed(layers(model)[0]):
        family = type(wrapper)(family, **wrapper.options)
    return family


def _families_of(model: Family, components: Sequence[Component] | None) -> tuple[Family, ...]:
    """Each listed component's family, once they are known to describe one kind of response."""
    if components is None:
        return ()
    is_list = isinstance(components, list | tuple) and len(components) > 0
    if not (is_list and all(isinstance(each, Component) for each in components)):
        raise TypeError(
            "components must be a list of Component, as in [Component('~ a'), Component('~ b')]. "
            "For a number of components, use n_components."
        )
    found = tuple(_wrapped_like(model, c.family, k) for k, c in enumerate(components, 1))
    sorts = {(f.discrete, Distribution(f).takes_trials, isinstance(f, Ordered)) for f in found}
    if len(sorts) > 1:
        raise ValueError(
            f"components: the families {some(dict.fromkeys(f.name for f in found))} are for "
            "different kinds of response. They must all be continuous, all for counts, all "
            "binomial or all ordered. For a point mass beside them, use inflate=."
        )
    return found


def _mass_of(inflate: Any, family: Family) -> float | None:
    if inflate is None:
        return None
    if isinstance(inflate, bool) or not isinstance(inflate, Real) or not math.isfinite(inflate):
        raise ValueError(
            f"inflate must be the number at which the response piles up, such as inflate=0, not "
            f"{quoted(inflate)}."
        )
    if family.discrete and not isinstance(family, Ordered) and float(inflate) % 1:
        raise ValueError(f"inflate={inflate} must be a whole number for family={family.name!r}.")
    return float(inflate) + 0.0  # -0.0 becomes 0.0


def _check_common_shape(common_shape: object, families: Sequence[Family]) -> None:
    if not isinstance(common_shape, bool | np.bool_):
        raise TypeError(f"common_shape must be True or False, not {quoted(common_shape)}.")
    names = dict.fromkeys(f.name for f in families if f.shape_names or isinstance(f, Ordered))
    if common_shape and not names:
        raise ValueError(
            f"common_shape: family={families[0].name!r} has no shape parameter to share. Leave it "
            "out; for shared coefficients use common=."
        )
    if common_shape and len(names) > 1:
        raise ValueError(
            f"common_shape: the shapes of {some(names)} mean different things, and cannot be "
            "shared. Give the components one family, or leave it out."
        )


def _candidates(n_components: NComponents) -> list[int] | Literal["auto"]:
    if isinstance(n_components, str) and n_components == "auto":
        return "auto"
    asked: Iterable[object] = [n_components]
    if isinstance(n_components, Iterable) and not isinstance(n_components, str):
        asked = islice(n_components, 10 * limits.MAX_COMPONENTS)
    values = sorted({check_count("n_components", k) for k in asked})
    if not values or values[-1] > limits.MAX_COMPONENTS:
        raise ValueError(
            f"n_components must hold numbers from 1 to the limit of {limits.MAX_COMPONENTS}."
        )
    return values


@dataclass(frozen=True, kw_only=True)
class ComponentOptions:
    """The checked options that say what a model's components are."""

    families: tuple[Family, ...]  # of each listed component, or else the model's alone
    further: list[Any]  # each listed component's formula, or columns
    candidates: list[int] | Literal["auto"]
    inflate: float | None
    common_shape: bool

    @classmethod
    def of(
        cls,
        *,
        family: FamilyLike,
        n_components: NComponents,
        inflate: float | None,
        components: Sequence[Component] | None,
        common_shape: bool,
    ) -> Self:
        chosen = as_family(family)
        listed = _families_of(chosen, components)
        families = listed or (chosen,)
        candidates = _candidates(n_components)
        _check_common_shape(common_shape, families)
        if listed and candidates not in (_DEFAULT_CANDIDATES, [len(listed)]):
            raise ValueError(
                f"components lists {len(listed)} components, which fixes K. Leave out "
                f"n_components={quoted(n_components)}."
            )
        return cls(
            families=families,
            further=[each.formula for each in components or ()],
            candidates=_candidates(len(listed)) if listed else candidates,
            inflate=_mass_of(inflate, families[-1]),
            common_shape=bool(common_shape),
        )

    @property
    def reading(self) -> Reading:
        reading = Distribution(self.families[-1]).reading
        counts = self.families[-1].discrete and not reading.ordered
        reading = replace(reading, support=joint_support(self.families))
        return replace(reading, counts=counts, inflate=self.inflate, common_cuts=self.common_shape)

    def specification(
        self, kind: Kind, recipe: Recipe, design: Design, effects: RandomEffects
    ) -> Specification:
        return Specification.of(
            kind=kind,
            family=self.families[-1],
            recipe=recipe,
            design=design,
            candidates=self.candidates,
            effects=effects,
            listed=self.families if self.further else (),
            common_shape=self.common_shape,
        )
