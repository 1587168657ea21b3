"""Who takes part in a run that goes on without some of its agents. Start at membership.py.

Agents pass *cards* along their *wires*, and from the cards agree on a *view*: the members of the
moment, and the links between them. Within one view, a `Network` works as it does in any other run.
"""
