"""The real station and client cores on virtual time, over links that misbehave. Internal to xorcast."""

__all__: list[str] = []
