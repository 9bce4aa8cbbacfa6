"""A decoder that uses docs/wire-format.md and none of xorcast, run on the kept recordings."""

import zlib

import pytest
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import msgpack
from scapy.layers.inet import TCP, UDP
from scapy.utils import rdpcap

from tests.support.paths import FORMATS
from tests.support.trees import noise


def derived(key, purpose, salt):
    return AESGCM(blake3(key + salt, derive_key_context=f"xorcast 1 {purpose}").digest())


def find_offer(frames, key):
    for segment in (bytes(frame[TCP].payload) for frame in frames if TCP in frame):
        if (at := segment.find(b"xorcast/default/down/")) > 0:
            data = segment[at + int.from_bytes(segment[at - 2 : at]) :]
            body = derived(key, "down", data[10:26]).decrypt(bytes(12), data[26:], data[:10]) if key else data[10:]
            if (message := msgpack.decode(body))[0] == 16:
                return message
    raise AssertionError("no offer")


@pytest.mark.parametrize(
    ("name", "key"), [("session-1", None), ("sealed-session-1", bytes.fromhex("0123456789abcdef" * 4))]
)
def test_the_page_is_enough_to_decode_a_session(name, key):
    frames = rdpcap(str(FORMATS / f"{name}.pcapng"))
    _, _, session, _, _, _, size, _, manifest_size, digest, salt = find_offer(frames, key)
    messages = []
    for data in (bytes(frame[UDP].payload) for frame in frames if UDP in frame):
        assert data[:3] + data[4:8] == b"XC\x01" + session.to_bytes(4)
        body = derived(key, "data", salt).decrypt(data[2:14], data[16:], data[:16]) if data[3] & 0x80 else data[16:]
        terms = {int.from_bytes(body[at : at + 5]) for at in range(0, 5 * data[15], 5)}
        messages.append((terms, int.from_bytes(body[5 * data[15] :].ljust(size, b"\0"))))
    known = {}

    def read(first, length):
        for _ in messages:
            for terms, payload in messages:
                if len(unknown := terms - known.keys()) == 1:
                    for term in terms - unknown:
                        payload ^= known[term]
                    known[unknown.pop()] = payload
        return b"".join(known[first + n].to_bytes(size) for n in range(-(-length // size)))[:length]

    manifest = read(0, manifest_size)
    assert (blake3(manifest).digest(), manifest[0]) == (digest, 1)
    places, first = {}, -(-manifest_size // size)
    for path, _, _, chunk in msgpack.decode(zlib.decompress(manifest[1:]))[1]:  # Each file here is one chunk.
        places[path.decode()] = first
        first += -(-int.from_bytes(chunk[:4]) // size)
    for held in "BCE":
        for n, start in enumerate(range(0, 5000, size)):
            known[places[held] + n] = int.from_bytes(noise(5000, held)[start : start + size].ljust(size, b"\0"))
    assert [read(places[wanted], 5000) for wanted in "ADG"] == [noise(5000, wanted) for wanted in "ADG"]


def test_the_page_is_enough_to_read_a_manifest_of_version_2():
    frames = rdpcap(str(FORMATS / "session-2.pcapng"))
    _, _, _, _, _, _, size, packet_count, _, _, _, (manifest_size, digest) = find_offer(frames, None)
    datagrams = [bytes(frame[UDP].payload) for frame in frames if UDP in frame]
    packets = {int.from_bytes(data[16:21]): data[21:].ljust(size, b"\0") for data in datagrams if data[3] == 1}

    def read(first, length):
        return b"".join(packets[first + n] for n in range(-(-length // size)))[:length]

    manifest = read(packet_count, manifest_size)
    assert (blake3(manifest).digest(), manifest[0]) == (digest, 2)
    _, _, _, files, others, _, _, gaps = msgpack.decode(zlib.decompress(manifest[1:]))
    chunks, contents, first = {}, {}, 0
    for path, _, _, records, *_ in files:
        contents[path] = b""
        for record in (records[at : at + 36] for at in range(0, len(records), 36)):
            if (length := int.from_bytes(record[:4])) and record not in chunks:
                first += sum(count for chunk, count in gaps if chunk == len(chunks))
                chunks[record] = read(first, length)
                first += -(-length // size)
            contents[path] += chunks[record] if length else bytes(int.from_bytes(record[4:12]))
    assert (contents[b"tool"], len(contents[b"image"])) == (noise(3000, "tool"), 1_000_000)
    assert contents[b"image"][500_000:501_999] == noise(2000, "image")[:-1]
    assert [(path, text) for path, _, _, text, *_ in others] == [(b"link", b"bin/tool")]
