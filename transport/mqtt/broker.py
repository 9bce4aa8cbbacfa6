"""A broker's address, as users write it, and the topics on it."""

import os
import re
from dataclasses import dataclass, field, replace
from urllib.parse import quote, unquote, urlsplit

from ...base.errors import InputError
from ...base.text import printable
from ..defaults import DEFAULT_CHANNEL, DEFAULT_PORT

PASSWORD_VARIABLE = "XORCAST_BROKER_PASSWORD"
GUEST_PASSWORD = "pairing"
"""With this, a client that has no key yet may send and receive pairing messages on an embedded broker."""


@dataclass(frozen=True)
class Broker:
    """Where control messages go. Stations that share a broker need a `channel` each."""

    host: str
    port: int
    channel: str = DEFAULT_CHANNEL
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    is_embedded: bool = False

    @staticmethod
    def parse(text: str) -> "Broker":
        """Read `HOST[:PORT]`, a station's own broker, or `mqtt[s]://[USER:PASSWORD@]HOST[:PORT][/CHANNEL]`."""
        if re.search("[\ud800-\udfff]", text):
            raise InputError("the address has bytes that are not UTF-8 text")
        if login := re.fullmatch(r"(\w+://)(.*)@([^@]*)", text, re.DOTALL):  # A password may have any character.
            text = f"{login[1]}{quote(login[2], safe=':%')}@{login[3]}"
        is_bare_ipv6 = re.fullmatch(r"[^[@]*:[^[@]*:.*", text)
        try:
            url = urlsplit(text if "://" in text else f"//[{text}]" if is_bare_ipv6 else f"//{text}")
            port = url.port or {"": DEFAULT_PORT, "mqtt": 1883, "mqtts": 8883}[url.scheme]
            host = (url.hostname or "").encode("idna").decode()
            valid = url.scheme in ("", "mqtt", "mqtts") and host.isprintable() and host and url.port != 0
        except (ValueError, KeyError):
            valid = False
        if not valid:
            shown = printable(text.rpartition("@")[2])
            raise InputError(f"'{shown}' is not an address; write HOST, HOST:PORT or mqtt://HOST:PORT")
        channel = url.path.strip("/") or Broker.channel
        if url.fragment or url.query or len(channel) > 64 or not all(c.isalnum() or c in "-_./" for c in channel):
            raise InputError("a broker URL's path names the channel: use up to 64 letters, digits and '-_./'")
        username, password = (part and unquote(part) for part in (url.username, url.password))
        password = password or (username and os.environ.get(PASSWORD_VARIABLE))
        return Broker(host, port, channel, url.scheme == "mqtts", username, password, not url.scheme)

    def with_login(self, password: str | None) -> "Broker":
        """An embedded broker's password comes from the key. Any other has a login of its own, or none."""
        return replace(self, username="xorcast", password=password) if self.is_embedded and password else self

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        """The URL to hand to clients, with a placeholder for any login."""
        login = "USER@" if self.username else ""
        path = "" if self.channel == Broker.channel else f"/{self.channel}"
        return f"{'mqtts' if self.tls else 'mqtt'}://{login}{self}{path}"

    @property
    def address(self) -> str:
        """What clients are given as HOST."""
        return str(self).removesuffix(f":{DEFAULT_PORT}") if self.is_embedded else self.url

    @property
    def uplink_topic(self) -> str:
        return f"xorcast/{self.channel}/up"

    def downlink_topic(self, client: int) -> str:
        return f"xorcast/{self.channel}/down/{client:x}"
