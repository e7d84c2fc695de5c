"""Figures of plain arrays. They know nothing of runs, so whatever computes a result may draw it."""
