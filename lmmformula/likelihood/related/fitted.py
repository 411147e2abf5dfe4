"""What a fit keeps of the effects that its groups share."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lmmformula._arrays import Array


@dataclass(frozen=True, kw_only=True)
class SharedFit:
    """The groups' sites at the estimates. With the prior, they give the shared effects' posterior.

    A group's site is exp(linear f - precision f^2 / 2), and includes any sampling weight.
    """

    precision: Array
    linear: Array
    settled: bool  # the propagation reached its fixed point
    # Holds that posterior once it has been made.
    memo: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def placed(self, groups: Array, count: int, unit: float) -> "SharedFit":
        """Return the sites at these positions among `count` groups, for f multiplied by `unit`.

        Any other group gets a site that says nothing.
        """
        precision, linear = np.zeros((2, count))
        precision[groups] = self.precision / unit**2
        linear[groups] = self.linear / unit
        return replace(self, precision=precision, linear=linear, memo={})
