"""The statistics, and their null distributions."""
