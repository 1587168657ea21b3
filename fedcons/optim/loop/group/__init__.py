"""Who takes part in a loop, and how they come to make an exchange together."""
