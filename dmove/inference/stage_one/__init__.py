"""One animal alone: its compact likelihood, and draws from its posterior."""
