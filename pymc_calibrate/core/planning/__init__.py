"""How often a rule succeeds on data that are yet to come."""
