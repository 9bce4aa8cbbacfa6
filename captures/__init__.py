"""Reads, inspects and replays captures, and dissects datagrams for other tools. Internal to xorcast."""

__all__: list[str] = []
