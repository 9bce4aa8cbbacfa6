"""What a capture holds, and what coding would have saved on it."""

__all__: list[str] = []
