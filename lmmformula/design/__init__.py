"""Frames and formulas in; checked arrays out. The only user of formulaic and patsy."""
