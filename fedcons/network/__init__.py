"""Everything that passes between agents, in three layers.

- `Network`, in exchange.py, makes exchanges and sums over a graph. The rest of fedcons gets
  one from opening.py.
- `Links`, in links.py, moves one message at a time, and liveness/ says who is alive.
- A `Transport` opens single links. gloo/ and tls/ are the two that there are.
"""
