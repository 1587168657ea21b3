"""Who takes part in a loop, and how they come to make an exchange together.

base.py has the interface. The fixed kind needs every agent, and the elastic kind has `min_agents`.
"""
