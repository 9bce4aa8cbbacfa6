"""Files, chunks and packets: indexes, manifests and the client's verified store. Internal to xorcast."""

__all__: list[str] = []
