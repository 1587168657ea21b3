"""Internal: `fedcons.compare`, which runs a user's training loop under one method after another.

Start at `compare` in start.py, which checks a `Plan` and starts the agents. Each of those follows
agent.py, and hands the loop a `Run`. Its `Meter` makes a mark of what each step has cost that
agent. Agent 0's `Ledger` turns all agents' marks into the costs of the run, which output.py shows
and stores.
"""
