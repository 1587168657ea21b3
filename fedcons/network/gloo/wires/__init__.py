"""The wires of a run with `min_agents`, among processes that a launcher has started."""
