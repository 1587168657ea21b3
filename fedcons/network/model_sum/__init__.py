"""Summing a whole model over the graph's own links, in pieces whose hops overlap.

`Routes` says which way each piece goes, and `ModelSum` moves the pieces.
"""
