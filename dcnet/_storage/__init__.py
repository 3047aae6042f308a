"""Saving and loading. Every pickle of a model or of results names `restore`, here."""

from dcnet._storage.archive import load, reduced, restore, save

__all__ = ["load", "reduced", "restore", "save"]
