"""Saving and loading. Every pickle of a model or of results names `restore`, here."""

from dcnet._storage.archive import load, public_object, reduced, restore, save

__all__ = ["load", "public_object", "reduced", "restore", "save"]
