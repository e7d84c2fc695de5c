"""What a run's coefficients mean for its variables, in the user's units."""
