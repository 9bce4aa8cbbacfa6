"""One file to three clients, as fast as each tool goes by itself."""

import shutil

from .race import race

_PEERS = {"uftp": "uftp", "udpcast": "udp-sender"}


def run() -> None:
    for megabytes, offload in ((512, True), (256, False)):
        ours = race("same", megabytes=megabytes, offload=offload)
        print(f"{megabytes} MiB{', offload' * offload}: {ours}", flush=True)
        for tool in (tool for tool, program in _PEERS.items() if shutil.which(program)):
            peer = race("same", tool, megabytes=megabytes, offload=offload)
            ratios = f"{ours.mbit_s / peer.mbit_s:.1f} times its speed, {ours.wall_s / peer.wall_s:.2f} of its time"
            print(f"  {tool}: {peer}; xorcast has {ratios}", flush=True)
