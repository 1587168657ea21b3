"""Readers for the kinds of file that a site may hold.

Each format is a module with `recognises(content)` and `read(content)`, listed in `FORMATS` in
data/read.py: `delimited`, `libsvm`, `npz`, `parquet`, `statistical` and `xlsx`.

The other modules serve them. `content` opens and unpacks a file, `decoding` turns its bytes into
text, `records` splits text into rows, `layout` finds the header among those rows, `frame` converts
columns that carry their own types, and `codebook` holds a column's value labels.
"""
