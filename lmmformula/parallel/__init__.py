"""Running tasks side by side: the runner, its progress bar, and the state of BLAS meanwhile."""
