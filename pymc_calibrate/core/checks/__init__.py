"""The simulator, the draws and the prior, measured against the density."""
