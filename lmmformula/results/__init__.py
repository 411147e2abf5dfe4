"""What fit() returns: a specification and estimates, and all that follows from them."""
