"""What an optimizer offers round its steps: the loop's batches, and figures for its operator."""
