"""What every package uses: errors, wording, optional extras, arrays and ranges. Internal to xorcast."""

__all__: list[str] = []
