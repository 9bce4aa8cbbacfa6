"""Keys, encryption, signatures and pairing."""
