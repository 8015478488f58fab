"""Models as their users write them. `python -m gallery` calibrates each and prints the table."""

from gallery import (
    awkward,
    costly,
    counts,
    derived,
    fields,
    groups,
    latent_values,
    regression,
    survival,
    tidy,
)
from gallery.rows import ROWS

__all__ = [
    "ROWS",
    "awkward",
    "costly",
    "counts",
    "derived",
    "fields",
    "groups",
    "latent_values",
    "regression",
    "survival",
    "tidy",
]
