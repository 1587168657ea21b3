"""Internal: recipes, one agent's run, checkpoints and the saved model."""
