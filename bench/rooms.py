"""One file of random bytes to a room of clients that each lose 5%, all on this machine's cores."""

from .race import compare, race


def run() -> None:
    compare(
        "30 clients, 32 MiB at 95 of 100 Mbit/s", "same", ["uftp"], clients=30, loss=0.05, link=100, rate=95, key=True
    )
    compare("the same with no rate", "same", [], clients=30, loss=0.05, link=100, key=True)
    compare("64 clients, 8 MiB at 10 Mbit/s", "same", ["uftp"], clients=64, loss=0.05, megabytes=8, rate=10)
    print("250 clients, 4 MiB, one run:", race("same", clients=250, loss=0.05, megabytes=4))
