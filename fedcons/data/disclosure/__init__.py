"""Disclosure control: keeping a study's totals from showing single rows.

- `limits.py` has what each site asks for itself.
- `rule.py` has the one rule that the sites apply together: no total may stand on too few rows.
- `totals.py` tells that rule which rows stand behind each of a run's totals.
- `unnamed.py` sees to the rows whose level is too rare to name.
- `derivatives.py` decides what a fit may send. It has `pairs.py` count the rows of each product,
  and `subtraction.py` look for a combination of terms that leaves a row alone.
- `names.py` lists the words of a site's file that can leave it, for `check`.
"""
