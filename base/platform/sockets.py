"""Socket options that only some systems have."""

# Python names neither of these options of Linux.
UDP_SEGMENT = 103
UDP_GRO = 104
