"""The arguments of any model's constructor or ``from_formula``, as one checked record."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from lmmformula._typing import Missing, WeightScaling
from lmmformula.design import relations, weights
from lmmformula.models.component import ComponentOptions
from lmmformula.models.effects import EffectsOptions

# The arguments that name a column, or give a value for each row.
_INPUTS = "groups", "offset", "exposure", *weights.ARGUMENTS
_RELATIONS = *relations.ARGUMENTS, relations.METRIC
_MIXING = "dirichlet", "concomitant", "exog_dirichlet", "exog_concomitant"


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """Terms are formulas in a model from a formula, and columns in a model from arrays."""

    components: ComponentOptions
    effects: EffectsOptions
    mixing: Any  # the terms of the mixing weights
    common: Any  # the terms that the components share
    inputs: dict[str, Any]
    missing: Missing
    weight_scaling: WeightScaling

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """Check the arguments of a public signature. One that it lacks is taken as turned off."""
        components = ComponentOptions.of(
            family=arguments["family"],
            n_components=arguments.get("n_components", 1),
            inflate=arguments.get("inflate"),
            components=arguments.get("components"),
            common_shape=arguments.get("common_shape", False),
        )
        random = "exog_re" if "exog_re" in arguments else "re_formula"
        intercept = arguments.get("random_intercept", False)
        is_related = any(arguments.get(name) is not None for name in relations.ARGUMENTS)
        if is_related and intercept is False and arguments.get(random) is None:
            intercept = True  # the shared effects are a part of it
        effects = EffectsOptions.of(
            intercept,
            arguments.get(random),
            arguments.get("re_cov", "full"),
            random,
        )
        return cls(
            components=components,
            effects=effects,
            mixing=next((arguments[name] for name in _MIXING if name in arguments), None),
            common=arguments.get("common", arguments.get("exog_common")),
            inputs={name: arguments[name] for name in _INPUTS + _RELATIONS if name in arguments},
            missing=arguments["missing"],
            weight_scaling=arguments.get("weight_scaling", "effective"),
        )
