"""Random packets and payloads, while links, clients and the station fail."""

import random

from xorcast.base.clock import MILLISECOND_NS, SECOND_NS
from xorcast.base.ranges import Ranges
from xorcast.client.core.lifecycle import Phase

from tests.storms.weather import heal, pause_ns, random_conditions, worsen
from tests.support.worlds import World

PART, PARTS = 40, 6


class PacketStorm:
    """Each store checks every packet as it is written, and `receive` every payload, so after every step."""

    def __init__(self, seed):
        self.coin = coin = random.Random(seed)
        self.is_sealed = coin.random() < 0.6
        key, hold_ns = bytes(32) if self.is_sealed else None, coin.choice([0, 20]) * MILLISECOND_NS
        self.world = World(PART * PARTS, seed=seed, key=key, hold_ns=hold_ns, **self.network())
        # Without a key only hashes catch corruption. Payloads have them; these stores do not.
        self.has_files = self.is_sealed or coin.random() < 0.5
        self.hosts, self.addressed, self.arrived, self.tickets = {}, {}, {}, []
        for name in "abcd"[: coin.randint(2, 4)]:
            self.start(name)

    def network(self):
        return {"rate": self.coin.choice([None, 300e3])}

    def conditions(self):
        return random_conditions(self.coin, may_corrupt=self.is_sealed or not self.has_files)

    def start(self, name, wants=None, holds=None):
        if wants is None:
            roles = [self.coin.choice("whn") if self.has_files else "n" for _ in range(PARTS)]
            wants, holds = (
                Ranges.of_pairs((1 + PART * p, 1 + PART * (p + 1)) for p in range(PARTS) if roles[p] == r) for r in "wh"
            )
        host = self.hosts[name] = self.world.join(
            name, wants, holds, self.conditions(), stays=True, overhear_size=self.coin.choice([0, 400, 1 << 16])
        )
        host.on_payload = lambda payload: self.receive(name, payload)

    def receive(self, name, payload):
        assert name in self.addressed[payload.data]
        earlier = self.arrived.setdefault((name, payload.sender), [])
        assert not earlier or earlier[-1] < payload.data, "repeated or out of order"
        earlier.append(payload.data)

    def strike(self):
        coin, world = self.coin, self.world
        name = coin.choice(sorted(self.hosts))
        host, fault = self.hosts[name], coin.randrange(14)
        if fault == 0:
            world.kill(host) if coin.random() < 0.7 else world.leave(host)
            host.running = False
            self.start(name, *((host.store.wants, host.store.holds) if host.store else ()))
        elif fault == 1:
            world.start_station(world.source)
            self.tickets = [entry for entry in self.tickets if entry[0] is not world or entry[1] in world.receipts]
        elif fault == 2:
            host.connected = False
        elif fault == 3:
            host.running = False
        elif fault in (4, 5):
            world.resume(host)
        elif fault == 6:
            worsen(host, self.conditions())
        else:
            data = len(self.addressed).to_bytes(2) + coin.randbytes(coin.choice([0, 38, 300]))
            names = self.addressed[data] = coin.sample(sorted(self.hosts), coin.randint(1, 2))
            world.hold(self.hosts[coin.choice(sorted(self.hosts))], data)
            if fault < 10 and host.core.phase.is_joined:
                self.tickets.append((host, world.upload(host, names, data), data, name))
            else:
                self.tickets.append((world, world.send(names, data), data, None))

    def run(self):
        world = self.world
        for _ in range(30):
            self.strike()
            world.run_for(pause_ns(self.coin))
        for name, host in list(self.hosts.items()):
            heal(world, host)
            assert host.core.phase is not Phase.FAILING, host.core.error
            assert host.core.error is None or "gave this client up" in host.core.error, (name, host.core.error)
        end_ns = world.now_ns + 25 * SECOND_NS

        def is_over():
            hosts = [host for host in self.hosts.values() if host.core.phase is not Phase.ENDED]
            session = world.station._session
            return world.station.is_finished and all(
                host.core.phase is Phase.STAYING
                and not host.core.payloads.uploads.size
                and host.core.offer.session == session
                for host in hosts
            )

        world.run_until(lambda: is_over() or world.now_ns > end_ns)
        assert is_over(), [(name, host.core.phase, host.core.error) for name, host in self.hosts.items()]
        assert all(host.store.complete for host in self.hosts.values() if host.core.error is None)
        for owner, ticket, data, sender in self.tickets:
            if (owner is world or owner.running) and owner.receipts[ticket] is None:
                assert all(data in self.arrived[name, sender] for name in self.addressed[data])


class CellStorm(PacketStorm):
    """The same in a Wi-Fi cell, where frames go by multicast and by unicast."""

    def network(self):
        coin = self.coin
        cell = f"multicast {coin.choice([1, 6, 24])}mbit unicast {coin.choice([10, 150])}mbit"
        cell += coin.choice(["", " dtim 102ms"])
        return {"rate": None, "size": 1400, "cell": cell, "send_by": coin.choice(["auto", "auto", "unicast"])}
