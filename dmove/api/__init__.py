"""The public functions and `Fit`. They only join the other folders together."""
