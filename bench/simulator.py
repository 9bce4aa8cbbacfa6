"""The paper's experiment: the simulator against a plain loop, and its memory as the run grows."""

import time
import tracemalloc

from xorcast.analysis import Traffic, simulate

from .plain_loop import plain_loop


def run() -> None:
    traffic = Traffic.experiment(3, 0.5)
    simulate(traffic, 0.5, frames=10)
    for rate in (0.4, 0.5, 0.57):
        plain_s = fast_s = float("inf")
        for _ in range(3):
            started = time.perf_counter()
            plain_loop(traffic, rate, 100_000)
            middle = time.perf_counter()
            simulate(traffic, rate, frames=5_000_000, max_cycle=3, max_clique=3)
            plain_s = min(plain_s, (middle - started) / 1e5)
            fast_s = min(fast_s, (time.perf_counter() - middle) / 5e6)
        print(f"rate {rate}: {1e-6 / fast_s:.1f} million frames a second, {plain_s / fast_s:.0f} times the plain loop")
    peaks = []
    for frames in (2_000_000, 20_000_000):
        tracemalloc.start()
        simulate(traffic, 0.6, policy="uncoded", frames=frames)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print(f"ten times the frames, with a growing backlog: {peaks[1] / peaks[0]:.2f} times the memory")
