"""What a study over many simulated data sets needs: its truths, and its checkpoint."""
