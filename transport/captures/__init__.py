"""Reads captures as a stream: records, then IP packets, then xorcast's own traffic. Internal to xorcast."""

__all__: list[str] = []
