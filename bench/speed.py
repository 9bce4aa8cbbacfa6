"""One file of random bytes, as fast as each tool goes by itself."""

from .race import compare


def run() -> None:
    compare("512 MiB, offload", "same", ["uftp", "udpcast"], megabytes=512, offload=True)
    compare("512 MiB, offload, encrypted", "same", ["uftp"], megabytes=512, offload=True, key=True)
    compare("256 MiB", "same", ["uftp", "udpcast"], megabytes=256)
    compare("4 MiB, offload", "same", ["udpcast"], megabytes=4, offload=True)
    compare("1 GiB to one client, offload", "same", ["udpcast"], megabytes=1024, offload=True, clients=1)
