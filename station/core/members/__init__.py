"""Who the clients are, and how they join, wait and leave."""
