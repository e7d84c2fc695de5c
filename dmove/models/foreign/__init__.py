"""Stage ones from other samplers: their draws, or a user's own function."""
