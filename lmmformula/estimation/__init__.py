"""From checked arrays to a maximum of the likelihood and its information."""
