"""The station's protocol. It touches no socket, disk or clock: its owner tells it what happened, and when."""
