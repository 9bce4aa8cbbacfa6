"""What every package uses: errors, wording, arrays, sets of packets and the system's calls. Internal to xorcast."""

__all__: list[str] = []
