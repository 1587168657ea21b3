"""`model.formula`. formulaic parses it and builds the terms, but never evaluates any of it.

In `y ~ log(age) + sex:stage`, the right side has two *terms*, and the second is the product of two
*factors*. `parsing.py` finds those, `factors.py` works out a factor's values from the functions in
`allowed.py`, and `design.py` puts them together for a table's rows. `response.py` applies the left
side, `syntax.py` reads the parts of a factor, and `names.py` copes with column names that Python
cannot parse.

formulaic and pandas are slow to load, so other modules import these only when they meet a formula.
"""
