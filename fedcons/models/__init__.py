"""Linear models and their losses, with closed-form derivatives. This package is internal.

A `LinearModel` (linear.py) gives each row a score for each output. A `Loss` (losses.py) says what
those scores cost, and an `Objective` (objective.py) averages that over one agent's rows and gives
the derivatives in the parameters. gram.py has the matrix products of the Hessians. Cox's model
links rows through their risk sets (risk_sets.py), and so has an objective of its own (cox.py).
"""
