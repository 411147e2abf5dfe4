"""What a model is, and what its fit found: the values that all later layers read."""
