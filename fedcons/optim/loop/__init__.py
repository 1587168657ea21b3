"""Mini-batch steps by any torch optimizer, in place and in the parameters' own types.

Start at `LoopStepper.step` in stepper.py, and go on to `Engine.step` in engine.py. The words are
those of "Wrapping a torch optimizer" in docs/methods.md:

- The *local optimizer* is the torch optimizer that takes each agent's own steps.
- The *multipliers* μ make up for the difference between an agent's gradient g and the others'.
- A *force* is g − μ, which the local optimizer is given in place of the gradient.
- A tensor's *stiffness* r is its force per unit of move. For plain SGD that is 1/lr.
- *Mixing* brings the agents' parameters together at an exchange. mixing/ has a file for each way.
"""
