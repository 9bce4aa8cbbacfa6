"""The station's web page."""

__all__: list[str] = []
