"""Mini-batch steps under `min_agents`, which go on without a lost agent or a slow one.

The training loop calls the `ElasticStepper`, which hands a `Request` to the `Courier`'s thread. In
each view, that thread first brings the members to one model (opening.py), and then makes one
exchange after another (exchanges.py).
"""
