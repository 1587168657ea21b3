"""Internal: graphs, and messages between neighbours over gloo."""
