"""The client's input and output: sockets, the disk's thread, and timers."""
