"""An agent's objective on flat float64 vectors: its metrics, local solvers and optimality tests."""
