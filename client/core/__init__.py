"""The client's protocol. It touches no socket, disk or clock: its owner tells it what happened, and when."""

import logging

log = logging.getLogger("xorcast.client")
