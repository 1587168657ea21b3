"""Driving the torch optimizer that takes the local steps, whoever wrote it.

Start at `step_along` in stepping.py.
"""
