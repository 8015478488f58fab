"""The joint density of a model with latent variables, split for the Laplace approximation."""
