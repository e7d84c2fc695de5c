"""Formulas, domains, and the models that turn one animal and its window into a likelihood."""
