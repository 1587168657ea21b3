"""Warning of a site whose table disagrees with the rest. Only sums and findings are exchanged.

All agents call each function that takes a network together, and in the same order.

- `screen.py` collects the `findings.py` of `numeric.py` and `levels.py`, and tells every site.
- A site first looks at a numeric column alone, in `oddities.py` and `forms.py`. `sums.py` pools
  what it sees, and `codes.py` and `units.py` compare that with the other sites.
"""
