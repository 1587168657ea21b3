"""Mixing the gradients: every agent steps along their mean, and so takes the steps of DDP.

Start at `GradientMixing` in mixing.py.
"""
