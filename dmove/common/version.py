"""The version of dmove."""

__version__ = "0.1.0"
