"""Bringing the chosen model to the members that lack it.

Within a view, all wait for that (in_view.py). So an agent that returns to a large model first
leaves the views, and copies most of it from a neighbour (fetching.py) that trains on (feeding.py).
"""
