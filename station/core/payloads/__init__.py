"""Bytes that a program, a pipe or a client sends, as opposed to the served files."""
