"""Random traffic: its capacity region, and the simulation of its queues."""

__all__: list[str] = []
