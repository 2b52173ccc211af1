"""Scanners, the frames that they take, and how two frames compare."""
