"""Internal: progress, tables, TensorBoard and plots."""
