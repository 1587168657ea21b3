"""Mini-batch steps by any torch optimizer, in place and in the parameters' own types.

Start at `Engine.step` in engine.py. Four parts can each be changed alone: methods/, mixing/,
codecs/ and group/. The words are those of "Wrapping a torch optimizer" in docs/methods.md:

- The *local optimizer* is the torch optimizer that takes each agent's own steps.
- The *multipliers* μ make up for the difference between an agent's gradient g and the others'.
- A *force* is what the local optimizer is given in place of the gradient, such as g − μ.
- A tensor's *stiffness* r is its force per unit of move. For plain SGD that is 1/lr.
- *Mixing* brings the agents' parameters together at an exchange.
"""
