"""What `intervals` and `hypothesis_test` add to a request: its notes, and its table."""
