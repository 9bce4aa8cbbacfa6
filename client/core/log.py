"""The client's logger."""

import logging

log = logging.getLogger("xorcast.client")
