"""The one reader of the files that users write."""

from .reader import read_problem, read_traffic

__all__ = ["read_problem", "read_traffic"]
