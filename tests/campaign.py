"""Seeded storms of faults on the emulator. `python -m tests.campaign FIRST COUNT` runs more seeds than CI."""

import logging
import sys

from tests.storms.exchanges import ExchangeStorm
from tests.storms.neighbours import NeighbourStorm
from tests.storms.packets import CellStorm, PacketStorm
from tests.storms.pipes import PipeStorm
from tests.storms.trees import TreeStorm

KINDS = [
    PacketStorm,
    TreeStorm,
    PipeStorm,
    ExchangeStorm,
    PacketStorm,
    TreeStorm,
    PipeStorm,
    TreeStorm,
    CellStorm,
    NeighbourStorm,
]


def weather(seed):
    try:
        KINDS[seed % len(KINDS)](seed).run()
    except Exception as error:
        error.add_note(f"Repeat it with: python -m tests.campaign {seed} 1")
        raise


if __name__ == "__main__":
    logging.disable()
    first, count = map(int, sys.argv[1:])
    for seed in range(first, first + count):
        weather(seed)
    print(f"{count:,} seeds passed")
