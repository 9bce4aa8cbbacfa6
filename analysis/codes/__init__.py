"""The searches behind `solve`. They work on flows and their counts, never on names."""

__all__: list[str] = []
