"""Exact steps: each method's float64 iteration on a whole shard, with stopping and acceleration.

Start at the `step` of a method in methods/, beside docs/methods.md. `optimizer.step(closure)` gets
there, and on to the wire, through one function in each file:

    ExactStepper.step             stepper.py     keeps the torch parameters and the iterate the same
    NeighbourIteration.advance    neighbour.py   takes the method's step, and decides when to stop
    AdaptivePPCM.step             methods/       is the mathematics
    NeighbourIteration.exchange   neighbour.py   swaps values with the neighbours
    StatusRelay.exchange          status.py      adds a header, and calls `Network.exchange`

gradient.py, proximal.py and coupled.py extend `NeighbourIteration` for three families of methods.
Newton and L-BFGS use tree sums in place of exchanges, and their `advance` is in pooled.py.

A method's state is in dataclasses that it passes to `Iteration.register_state`. Checkpoints hold
those records and their fields by name, so neither can be renamed.
"""
