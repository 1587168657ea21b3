"""Internal: the `fedcons` command, with a file for each subcommand. Start at `main.py`.

`predict`, `key` and `recipes` run in the process that the user started, and each has a `run`. The
other commands need agents: `launching/` starts them, and each agent calls `run_at_agent`.
"""
