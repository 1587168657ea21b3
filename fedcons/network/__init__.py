"""Everything that passes between agents, in three layers.

- `Network`, in exchange.py, makes exchanges and sums over a graph. The rest of fedcons uses it.
- `Links`, in links.py, moves one message at a time, and liveness/ says who is alive.
- A `Transport` opens single links. gloo/ and tls/ are the two that there are.
"""
