"""Models as their users write them. `python -m gallery` calibrates each and prints the table."""

from gallery import awkward, counts, derived, groups, latent_values, regression, survival, tidy
from gallery.rows import ROWS

__all__ = [
    "ROWS",
    "awkward",
    "counts",
    "derived",
    "groups",
    "latent_values",
    "regression",
    "survival",
    "tidy",
]
