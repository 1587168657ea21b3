"""What a run shows to its user. This package is internal.

All text goes through console.py: the progress line while a run lasts (progress.py), and the tables
at its end (summary.py). events.py writes TensorBoard's files. A comparison records a curve for each
of its runs (curves.py), which plots.py draws.
"""
