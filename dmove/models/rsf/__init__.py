"""Resource selection."""
