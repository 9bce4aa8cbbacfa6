"""The station's logger."""

import logging

log = logging.getLogger("xorcast.station")
