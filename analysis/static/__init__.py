"""Static problems, and the searches behind `solve`, which work on flows and their counts, never on names."""

__all__: list[str] = []
