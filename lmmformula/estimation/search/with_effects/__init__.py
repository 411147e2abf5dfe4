"""What random effects add to the search's `mcem` and `loop`. `scan` walks along an intercept."""
