"""The public name of the scapy layer, which lives with the other tools for captures."""

from ..captures.scapy_layer import Xorcast

__all__ = ["Xorcast"]
