"""Says which paths another client may make this one write. docs/security.md has the reasons.

Any holder of the shared key can relay files, under any name, and the station does not sign them. So they get far less
than the station does: only a folder of the sender's name, with no dot-names, and nothing that the station serves.
"""

import stat

from ..formats.entries import ancestors_of, is_safe, shown
from ..formats.manifest import Manifest
from .placing import folded


class RelayRules:
    def __init__(self, *, takes_any: bool = True, takes_dot_names: bool = False) -> None:
        """`takes_dot_names` allows them below a sender's folder, but never as that folder's own name."""
        self._takes_any, self._takes_dot_names = takes_any, takes_dot_names
        self._manifest = Manifest()
        self._guards_folders = False
        self._served: dict[str, bool] | None = None
        """For each served path, whether nothing may be relayed below it either. It is made when first needed."""

    def protect(self, manifest: Manifest, *, guards_folders: bool) -> None:
        """Keep relayed files off these paths. With `guards_folders`, keep new ones out of the served folders too."""
        self._manifest, self._guards_folders, self._served = manifest, guards_folders, None

    def why_refuse(self, sender: bytes, path: bytes) -> str | None:
        """Why `sender` may not write this path, which begins with its name. None if it may."""
        if not self._takes_any:
            return "that client takes no relayed files"
        if b"/" in sender or not is_safe(sender) or _is_dot_name(sender):
            return f"'{shown(sender)}' cannot be a folder's name; use another --name, with no / and no dot at its start"
        if not self._takes_dot_names and any(map(_is_dot_name, path.split(b"/"))):
            return "a relayed name may not begin with a dot, unless its recipient gives --force"
        served = self._served_paths()
        for other in (*ancestors_of(path), path):
            if other and (served.get(folded(other)) or (other == path and folded(other) in served)):
                return f"'{shown(other)}' is a part of the station's release; use another --name"
        return None

    def _served_paths(self) -> dict[str, bool]:
        if self._served is None:
            entries, unserved = self._manifest.entries, self._manifest.unserved
            self._served = {folded(entry.path): self._guards_folders or entry.kind != stat.S_IFDIR for entry in entries}
            self._served |= {folded(path.rstrip(b"/")): True for path in unserved}
        return self._served


def _is_dot_name(name: bytes) -> bool:
    """Some disks skip characters that have no width when they compare names, so those do not hide a dot."""
    return "".join(filter(str.isprintable, folded(name))).startswith(".")
