"""Clients that hold each other's packets. However a storm leaves them, coding must pay again once it is over."""

import random

from xorcast.base.clock import SECOND_NS

from tests.storms.weather import disturb, heal, pause_ns
from tests.support.worlds import channel, one_part_each

COUNT, RATE = 500, 250e3


class ExchangeStorm:
    def __init__(self, seed):
        self.coin = coin = random.Random(seed)
        self.users, self.is_ring = coin.randint(2, 5), coin.random() < 0.6
        self.calm = channel(loss=coin.choice([0, 0.1]))
        self.world = one_part_each(self.users, COUNT, self.holds, self.calm, seed=seed, rate=RATE)

    def holds(self, user, other):
        return not self.is_ring or other == (user + 1) % self.users

    def run(self):
        world, coin = self.world, self.coin
        hosts = [*world.hosts]
        world.run_until(lambda: world.station.has_started)
        for _ in range(4):
            disturb(world, coin.choice(hosts), coin)
            world.run_for(pause_ns(coin) // 2)
        for host in hosts:
            heal(world, host, self.calm)
        for _ in range(4):  # It takes some hundreds of datagrams to show that a link is good again.
            world.run_for(SECOND_NS // 2)
            if all(client.outcome != "slow" for client in world.station.summary().clients):
                break
        before, lacks = world.station.summary(), sorted(len(host.core.missing) for host in hosts)
        after = world.finish()
        assert all(host.store.complete for host in hosts)
        # A ring saves a slot for each packet of the client that lacks the fewest. A clique needs only the most lacked.
        possible = lacks[0] if self.is_ring else sum(lacks[:-1])
        saved = (after.uncoded_slots - after.slots) - (before.uncoded_slots - before.slots)
        assert saved >= 0.75 * possible - 20, (saved, lacks)
