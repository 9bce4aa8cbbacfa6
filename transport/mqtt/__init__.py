"""The control plane: a broker's address, the link to it, and the embedded one."""

__all__: list[str] = []
