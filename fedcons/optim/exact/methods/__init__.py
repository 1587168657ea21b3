"""The iterations of the four methods that can also wrap a torch optimizer."""
