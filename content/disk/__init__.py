"""What both sides do on a disk: list, index, and move packets."""
