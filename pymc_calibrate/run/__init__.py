"""What the entry points share: options, the observed fit, execution and diagnostics."""
