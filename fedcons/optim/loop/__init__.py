"""Mini-batch training round any torch optimizer, in torch and in the parameters' own types."""
