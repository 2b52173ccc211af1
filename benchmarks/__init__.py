"""Figures for the docs. Run `python -m benchmarks` in a checkout, on an otherwise idle machine."""
