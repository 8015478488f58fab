"""What a call asks about: its scalars, and its hypothesis."""
