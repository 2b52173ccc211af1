"""Startup files to use or to copy. Each makes devices as it is run."""
