"""The response in units of its own, so that no fit depends on those that it came in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.rank import Basis
from lmmformula.design.response import Response
from lmmformula.families import BoxCox, Family
from lmmformula.families.boxcox import box_cox
from lmmformula.families.links import LINKS, is_built_in
from lmmformula.families.mass import PointMass, Restricted
from lmmformula.families.wrappers import with_base
from lmmformula.likelihood.components.regression import typical_size
from lmmformula.likelihood.components.spec import ComponentSpec

_FIRST_SHAPE_POWER = {"gaussian": 1, "t": 1, "inverse_gaussian": -1}  # the others have no units


class _Powers(NamedTuple):
    """The powers of the response's unit in which a family's parameters are measured."""

    eta: float  # 0 for a log
    first_shape: float
    # A log, or any other Box-Cox transform, also has that transform of the unit added to it.
    is_shifted: bool = False


def _powers(family: Family) -> _Powers | None:
    """Return the powers of the response's unit that the linear predictor and first shape have.

    It is None for counts and shares, which have no units, and for a family that is not built in.
    """
    if isinstance(family, BoxCox) and is_built_in(family):
        return _Powers(eta=float(family.power), first_shape=float(family.power), is_shifted=True)
    link = "log" if family.name == "lognormal" else getattr(family, "link", None)
    if family.discrete or not is_built_in(family) or link not in LINKS:
        return None
    power = LINKS[link].power
    return _Powers(
        eta=power and 1 / power,
        first_shape=_FIRST_SHAPE_POWER.get(family.name, 0),
        is_shifted=not power,
    )


@dataclass(frozen=True, kw_only=True)
class Units:
    """The user's response is `centre` plus `scale` times the problem's.

    The arrays are by kind of component, and lead from the problem's parameters to the user's.
    """

    centre: float
    scale: float
    mass: float | None  # the user's value of a point mass
    factor: Array  # on the linear predictor
    shift: Array  # then added to it
    log_shape: Array  # added to the log of the first shape

    @classmethod
    def of(
        cls,
        specs: Sequence[ComponentSpec],
        response: Response,
        *,
        has_constant: bool,
        shares_eta: bool,
    ) -> "Units":
        """Return the centre and scale that standardise `response`, and their effect on parameters.

        They are its median and its typical deviation, used only as far as that leaves the model the
        same. `has_constant` says that every regression has an intercept, and `shares_eta` that they
        have a part of the linear predictor in common.
        """
        first = specs[0].distribution
        mass = first.value if isinstance(first, PointMass) else None
        families = [spec.distribution.base for spec in specs if not spec.is_mass]
        y = response.y if (response.y == mass).all() else response.y[response.y != mass]
        can_move = has_constant and all(family.location for family in families)
        centre = float(np.median(y)) if can_move else 0.0

        known = [powers for powers in map(_powers, families) if powers]
        can_scale = (
            len(known) == len(families)
            and (has_constant or not any(powers.is_shifted for powers in known))
            and not (shares_eta and len({powers.eta for powers in known}) > 1)
            and not (specs[-1].common_shape and len({powers.first_shape for powers in known}) > 1)
        )
        shifts = [family.shift for family in families if isinstance(family, BoxCox)]
        origin = -shifts[-1] if shifts else centre
        scale = typical_size(y - origin if np.ptp(y) else y) if can_scale else 1.0
        known = known if can_scale else [_Powers(eta=1, first_shape=0)] * len(families)
        # A mass has no parameters, but holds a copy of those that are shared.
        known = known[-1:] * (mass is not None) + known
        eta, first_shape, _ = np.array(known, float).T
        added = [box_cox(scale, powers.eta) if powers.is_shifted else 0.0 for powers in known]
        return cls(
            centre=centre,
            scale=scale,
            mass=mass,
            factor=scale**eta,
            shift=centre + np.array(added),
            log_shape=np.log(scale) * first_shape,
        )

    def _standard(self, y: Any) -> Any:
        """Return the user's values `y` in the problem's units: (y - centre) / scale."""
        return (y - self.centre) / self.scale

    def response(self, response: Response) -> Response:
        """Return `response` with its values and all its bounds in the problem's units."""
        bounds = {name: self._standard(part) for name, part in response.bounds.items()}
        return replace(response, y=self._standard(response.y), **bounds)

    def spec(self, spec: ComponentSpec) -> ComponentSpec:
        """Return `spec` with any point mass, in it or beside it, and any shift in these units."""
        given = spec.distribution
        if isinstance(base := given.base, BoxCox):
            scaled = with_base(given.family, base.replace(shift=base.shift / self.scale))
            given = replace(given, family=scaled)
        if isinstance(given, PointMass):
            point = PointMass.at(self._standard(given.value), given.family.discrete)
            return replace(spec, distribution=point)
        if isinstance(given, Restricted) and given.mass is not None:
            return replace(spec, distribution=replace(given, mass=self._standard(given.mass)))
        return replace(spec, distribution=given)

    def to_user(self, y: Array) -> Array:
        """Return standardised responses `y` in the user's units. A point mass stays exact."""
        user = self.centre + self.scale * y
        if self.mass is None:
            return user
        return np.where(y == self._standard(self.mass), self.mass, user)


class Scaling(NamedTuple):
    """How a problem's standardised response and columns were made from the user's."""

    units: Units  # of the response
    x_bases: list[Basis]  # of the regressions' columns, by kind of component
    w_basis: Basis  # of the columns of the mixing weights
    z_basis: Array  # takes random effects on the problem's columns to those on the user's

    def effects_to_user(self, kind: int) -> Array:
        """Return the matrix that takes a kind's random effects to the user's columns and units."""
        return self.z_basis * self.units.factor[kind]
