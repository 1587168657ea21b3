"""The ways to write values in fewer bytes."""
