"""An agent's objective on flat float64 vectors: its metrics, local solvers and optimality tests.

Start at `Problem` in problem.py, which is a smooth part plus a `Penalty`. descent.py minimises such
a sum at one agent, and optimality.py tests a model against the sum over all agents.
"""
