"""One agent's copy of the model, and how it is kept in agreement with the others."""
