"""Internal: what is asked of a fit, from its metrics and standard errors to its best penalty.

The rows stay at their sites throughout, so all agents call each of these functions together.
"""
