"""Interfaces, multicast sockets and discovery."""
