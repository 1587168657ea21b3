"""Internal: the `fedcons` command, one file per subcommand."""
