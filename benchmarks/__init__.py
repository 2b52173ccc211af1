"""Figures for the docs. Run `python run.py benchmarks` in a checkout, on an otherwise idle machine."""
