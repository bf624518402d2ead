"""The `impid` command. Nothing slow is imported before the arguments are understood."""

from .run import main

__all__ = ["main"]
