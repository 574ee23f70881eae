"""The `ssr` command, one module for each subcommand."""
