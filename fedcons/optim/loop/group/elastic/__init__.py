"""The group under `min_agents`, which goes on without a lost agent or a slow one.

The engine calls the `ElasticGroup`, which hands a `LoopRequest` to the `Communicator`'s thread. In
each view, that thread first brings the members to one model (opening.py), and then makes one
exchange after another (exchanges.py).
"""
