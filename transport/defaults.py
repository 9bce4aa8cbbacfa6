"""Where stations and clients meet unless they are told otherwise. The emulator uses these too, without a socket."""

DEFAULT_PORT = 7767
DEFAULT_GROUP = "239.255.88.67"
DEFAULT_GROUP_6 = "ff15::7767"
DEFAULT_CHANNEL = "default"
"""The part of the MQTT topics that tells apart the stations on one broker."""
RECEIVE_BUFFER_SIZE = 32 << 20
"""The socket buffer that a client asks for."""

ACCESS_POINT_ADVICE = "Raise its 'multicast rate' or its lowest 'basic rate', and set 'DTIM' to 1."
