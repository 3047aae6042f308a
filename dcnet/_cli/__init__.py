"""The dcnet command."""

from dcnet._cli.command import main

__all__ = ["main"]
