"""Figures for the docs. Run `python run.py benchmarks` on an otherwise idle machine."""
