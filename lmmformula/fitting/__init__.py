"""From a specification to estimates on the user's scale: one driver for each kind of model."""
