"""What is sent next, and how fast."""
