"""Finding the maximum of a `Problem`, in standardised coordinates."""
