"""The station's input and output: sockets, the source on disk, and timers."""
