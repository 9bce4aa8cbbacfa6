"""All that differs between operating systems. Nothing outside this folder calls what only some of them have."""
