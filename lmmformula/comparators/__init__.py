"""The simpler models that the paper compares the latent mixture with."""
