"""Recipes, which hold all of a run's settings. This package is internal.

schema.py lists the keys. `load_job` in reading.py takes them from a YAML file (notation.py) and
from `key=value` words (overrides.py), and then checks them (checks.py, and sites.py for a study).
optimizers.py knows the optimizers by their names in recipes, and sweeps.py expands the `compare`
section into a recipe for each run.
"""
