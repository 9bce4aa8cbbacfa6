"""Writes recordings, and reads captures as a stream: records, then IP packets, then xorcast's own traffic."""

__all__: list[str] = []
