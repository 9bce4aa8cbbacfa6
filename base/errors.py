"""The errors that xorcast raises on purpose, sorted by whose fault they are."""


class XorcastError(Exception):
    """The base of all errors below. Its text is written for the user."""


class InputError(XorcastError, ValueError):
    """The caller asked for something that cannot be done. Commands exit with status 2."""


class JobError(XorcastError):
    """A valid job failed while it ran. Commands exit with status 1."""


class MalformedError(XorcastError):
    """A peer sent bytes that break the wire format."""


def check_range(flag: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not least <= value <= most:
        raise InputError(f"{flag} must be from {least:,} to {most:,}, not {value:,.15g}")
