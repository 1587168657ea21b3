"""`fedcons.all_reduce`: sums of a script's own figures, over whichever links the process has."""
