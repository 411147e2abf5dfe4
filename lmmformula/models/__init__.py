"""What users construct. No numerics: a model checks its input and hands over to `fitting`."""
