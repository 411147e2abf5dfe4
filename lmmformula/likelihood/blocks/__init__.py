"""The blocks of a model's parameters. Each owns its names, its packing, its units and its prior.

`base` states what a block does. Every model has the `coefficients`, the `shapes`, the covariance
of any random `effects`, and the `mixing` weights' gammas. A further block is a subclass of
`ParameterBlock` that is listed in a problem's `extra_blocks`.
"""

from lmmformula.likelihood.blocks.base import ParameterBlock

__all__ = ["ParameterBlock"]
