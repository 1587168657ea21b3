"""Internal: setting a problem up for any optimizer, and stepping that optimizer to its end.

A `Task` says what the agents minimise, and a `Solver` runs one optimizer on it. Start at
`solver.py`.
"""
