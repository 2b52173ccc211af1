"""One module a subcommand, named after it.

Each has a docstring whose first line is its help, `configure(parser)` and `run(arguments)`. Heavy
imports stay inside `run`, so that `cdash --help` is instant.
"""
