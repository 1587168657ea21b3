"""Who takes part in a run that goes on without some of its agents. Start at membership.py.

Agents gossip their states over *wires*, and from those agree on a *view*: the current members, and
the links between them. Within one view, a `Network` works as it does in any other run.
"""
