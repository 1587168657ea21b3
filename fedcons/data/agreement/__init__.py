"""What the sites agree on before any row is encoded. Only names and sums are exchanged.

All agents call each function that takes a network together, and in the same order. A column has a
*common* name, which all sites use in what they exchange, and each site has its *own* spelling.

- The target: `outcome.py`, and `classes.py` for a classifier's.
- A table's features: `columns.py`, with `kinds.py` for what each holds and `levels.py` for text.
  `vocabulary.py` picks one spelling for each name. `arrays.py` does the same job for arrays.
- Means and scales: `moments.py`, and then `balance.py` for columns of awkward sizes.
"""
