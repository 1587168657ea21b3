"""One agent's copy of the model, and what keeps the copies in agreement.

Both kinds of step build on it. Start at `Replica` in agreement.py.
"""
