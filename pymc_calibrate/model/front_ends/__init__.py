"""Other ways to write a PyMC model."""
