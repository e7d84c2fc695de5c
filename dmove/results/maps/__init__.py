"""Maps of a run's predictions."""
