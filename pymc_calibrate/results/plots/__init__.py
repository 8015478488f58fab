"""The plots, which all draw through one canvas."""
