"""The sets over which a statistic's worst case is sought, and the paths through them."""
