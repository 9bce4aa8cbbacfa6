"""One file to three clients, as fast as each tool goes by itself."""

import shutil

from .race import race

_PEERS = {"uftp": "uftp", "udpcast": "udp-sender"}


def run() -> None:
    for megabytes, offload, key in ((512, True, False), (256, False, False), (256, True, True)):
        ours = race("same", megabytes=megabytes, offload=offload, key=key)
        print(f"{megabytes} MiB{', offload' * offload}{', encrypted' * key}: {ours}", flush=True)
        for tool in (tool for tool, program in _PEERS.items() if shutil.which(program) and (tool == "uftp" or not key)):
            peer = race("same", tool, megabytes=megabytes, offload=offload, key=key)
            ratios = f"{ours.mbit_s / peer.mbit_s:.1f} times its speed, {ours.wall_s / peer.wall_s:.2f} of its time"
            print(f"  {tool}: {peer}; xorcast has {ratios}", flush=True)
