"""The continuous-time discrete-space (CTDS) model of movement from cell to cell.

The likelihood of a known or imputed path is stated in `known_path.py`, and that of the fixes in `hidden_path.py`.
"""
