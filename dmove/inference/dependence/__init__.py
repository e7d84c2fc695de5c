"""Allowing for fixes that are not independent, within an animal and between animals. docs/method.md has the method."""
