"""The block of the effects that related groups share."""

from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.relations import Relations
from lmmformula.likelihood.blocks.base import SD, ParameterBlock, PooledFit, Slot, predictor_unit
from lmmformula.likelihood.names import Parameter
from lmmformula.likelihood.parameters import Arrays, Params
from lmmformula.likelihood.random_effects.effects import LOG_ZERO
from lmmformula.likelihood.units import Scaling

SPREADS, RANGE = "shared_spreads", "field_range"  # the keys of its arrays
_LOG_TYPICAL_RANGE = np.log(0.15)  # over the extent: the field then varies well within the map


def shared_variance(params: Params) -> float:
    """Return the variance of a group's shared effect at standardised `params`; 0 without any."""
    return float(np.exp(2 * params.extra[SPREADS]).sum()) if SPREADS in params.extra else 0.0


@dataclass(frozen=True)
class SharedBlock(ParameterBlock):
    """The standard deviation of each outer level and of any field, and the field's range.

    They are estimated as logs, the range over the `extent` of the positions.
    """

    levels: tuple[str, ...]
    extent: float | None  # None without a field

    @classmethod
    def of(cls, relations: Relations | None) -> tuple["SharedBlock", ...]:
        """Return the extra blocks of a model whose groups have these `relations`: one, or none."""
        if relations is None:
            return ()
        return (cls(relations.names, (relations.extent or 1.0) if relations.has_field else None),)

    @property
    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the lengths of the spreads, and of the range, which is empty without a field."""
        n_fields = int(self.extent is not None)
        return {SPREADS: (len(self.levels) + n_fields,), RANGE: (n_fields,)}

    def slots(self) -> list[Slot]:
        """Return the slots. The spreads have the role of a random intercept's, and so may be 0."""
        names = [f"sigma_outer.{level}" for level in self.levels]
        names += ["sigma_spatial"] * (self.extent is not None)
        slots = [Slot(Parameter("group", "", None, n, n), SPREADS, j) for j, n in enumerate(names)]
        of_range = Parameter("extra_log", "", None, "range_spatial", "range_spatial")
        return slots + [Slot(of_range, RANGE, 0)] * (self.extent is not None)

    def start(self, params: Params) -> Arrays:
        """Share half the variance of the unrelated groups' effects among the spreads."""
        (count,), (n_fields,) = self.array_shapes.values()
        entries = params.group[-1, :-1]
        size = params.group[-1, -1] + np.log(np.linalg.norm(entries) if entries.any() else 1.0)
        return {
            SPREADS: np.full(count, size - np.log(2 * count) / 2),
            RANGE: np.full(n_fields, _LOG_TYPICAL_RANGE),
        }

    def to_user(self, params: Params, scaling: Scaling) -> Arrays:
        """Return the spreads in the units of the linear predictor, and the range in the map's."""
        logs = params.extra[SPREADS]
        return {
            SPREADS: np.where(logs < LOG_ZERO / 2, 0.0, np.exp(logs)) * scaling.units.factor[-1],
            RANGE: np.exp(params.extra[RANGE]) * (self.extent or 1.0),
        }

    def from_user(self, user: Params, scaling: Scaling) -> Arrays:
        """Return the standardised logs of the `user`'s spreads and range."""
        spreads = user.extra[SPREADS] / scaling.units.factor[-1]
        return {
            SPREADS: np.log(np.maximum(spreads, np.exp(LOG_ZERO))),
            RANGE: np.log(user.extra[RANGE] / (self.extent or 1.0)),
        }

    def moves_to_user(self, moves: Params, user: Params, scaling: Scaling) -> Arrays:
        """Return small changes of the logs as changes of the values in `user`."""
        return {key: moves.extra[key] * user.extra[key] for key in self.array_shapes}

    def on_boundary(self, user: Params) -> Arrays:
        """Mark each spread of 0 in `user`."""
        return {SPREADS: user.extra[SPREADS] == 0}

    def prior_moments(self, pooled: PooledFit) -> tuple[Arrays, Arrays]:
        """Return the centres and precisions of normal priors on the logs.

        A spread has that of the groups' own intercept, and the range is centred on its start.
        """
        centres = {
            SPREADS: np.log(predictor_unit(pooled.components.repeated)),
            RANGE: _LOG_TYPICAL_RANGE,
        }
        shapes = self.array_shapes
        precision: dict[str, Array] = {key: np.full(shapes[key], SD**-2) for key in shapes}
        return {key: np.full(shapes[key], centres[key]) for key in shapes}, precision
