"""The rows to predict for, and their predictive distributions."""
