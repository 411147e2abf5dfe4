"""Covariances, Wald statistics, and refits on other samples."""
