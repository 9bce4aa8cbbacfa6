"""The wire format, multicast sockets, pacing and the MQTT control plane. Internal to xorcast."""

__all__: list[str] = []
