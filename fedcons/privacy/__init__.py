"""Differential privacy for a whole study, on Opacus. docs/private.md states the guarantee.

It begins at `make_private` in start.py. Only that module can be imported without Opacus.
"""
