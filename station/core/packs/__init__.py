"""Compression: which chunks travel in packs, and how those reach their clients."""
