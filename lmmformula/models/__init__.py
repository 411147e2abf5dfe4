"""What users construct. No numerics: a model checks its input and passes it to `estimation`."""
