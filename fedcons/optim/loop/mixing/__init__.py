"""The ways in which agents mix their models, and what those are built from."""
