__version__ = "0.3.0"

# Of the journal and of the streams in it. docs/reliability.md describes the format.
FORMAT_VERSION = 4
