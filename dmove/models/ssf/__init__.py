"""Step selection."""
