"""Given the estimates: information, covariances and Wald statistics."""
