"""One user's wireless channel, described in the words of `tc netem`. The emulator and a live client share it."""
