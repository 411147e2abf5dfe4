"""From a specification to its estimates: a driver for each model, and the maximisation."""
