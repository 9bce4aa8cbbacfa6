"""Picks what to XOR from the lengths of queues, for the station, the emulator and the simulator alike."""

__all__: list[str] = []
