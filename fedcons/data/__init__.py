"""Internal: read a site's file, agree on columns with the other sites, and encode it.

`read.py` turns a file into a `Table` of cells or into `Arrays`, with the readers in `formats/`.
`prepare.py` then takes those rows to the matrix that the solvers use, and is the place to start.
On the way, `cells/` says what a column holds, `agreement/` settles with the other sites what all
must do alike, and a `Schema` records the outcome, so that new rows can be encoded in the same way.
`screening/` warns of a site that disagrees with the rest, and `features.py` builds the matrix. In a
study, `disclosure/` keeps any total from showing single rows.

A *column* is one of the file's. A *level* is one category of a text column. A *term* is one column
of the prepared matrix, and has a coefficient. The *extra* columns are those of weights, follow-up
times, exposures and offsets. To *refuse* is to raise an `InputError`.
"""
