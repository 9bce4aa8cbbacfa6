"""Random trees with every kind of entry. They have so few names that two of them collide in every way."""

import os
import stat
import struct
import subprocess

from hypothesis import strategies as st

from tests.support.trees import noise

NAMES = ["a", "b", "c", "-d e\n", os.fsdecode(b"\xe9")]
_PIECES = [b"", b"x", noise(5000, 1), noise(90_000, 2), noise(300_000, 3), bytes(3000), bytes(70_000), 4096, 1 << 20]
_NODES = {"fifo": stat.S_IFIFO, "socket": stat.S_IFSOCK, "char": stat.S_IFCHR, "block": stat.S_IFBLK}
# The owner, user 1234, the group, the mask and others, as the kernel stores an ACL.
_ACL = struct.pack("<I", 2) + b"".join(
    struct.pack("<HHi", *entry) for entry in ((1, 6, -1), (2, 5, 1234), (4, 4, -1), (16, 7, -1), (32, 0, -1))
)


def specs(link_targets=()):
    """Each item is a path, what is there, and its attributes. One that does not fit the earlier ones is left out."""
    targets = st.sampled_from(["a", "b/c", "..", "nowhere", *link_targets])
    what = st.one_of(
        st.tuples(st.just("file"), st.lists(st.integers(0, len(_PIECES) - 1), max_size=4)),
        st.tuples(st.just("folder"), st.none()),
        st.tuples(st.just("symlink"), targets),
        st.tuples(st.just("hard link"), st.integers(0, 9)),
        st.tuples(st.sampled_from(sorted(_NODES)), st.integers(0, 1)),
    )
    attributes = st.fixed_dictionaries(
        {
            "mode": st.sampled_from([0o644, 0o755, 0o600, 0o555, 0, 0o4755, 0o2775, 0o1777]),
            "owner": st.sampled_from([(0, 0), (1234, 0), (1234, 77)]),
            "mtime_ns": st.sampled_from([0, -(10**12), 1_500_000_000_123_456_789]),
            "xattrs": st.sets(st.sampled_from(["user.a", "user.b", "access", "default"]), max_size=2),
        }
    )
    paths = st.lists(st.sampled_from(NAMES), min_size=1, max_size=3)
    return st.tuples(attributes, st.lists(st.tuples(paths, what, attributes), min_size=1, max_size=14))


def build(root, spec):
    root.mkdir(parents=True)
    made, linkable = [(root, spec[0])], []
    for names, (kind, detail), attributes in spec[1]:
        path = root.joinpath(*names)
        parents = [root.joinpath(*names[:depth]) for depth in range(1, len(names))]
        if any(p.is_symlink() or (p.exists() and not p.is_dir()) for p in parents) or os.path.lexists(path):
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        if kind == "hard link":
            os.link(linkable[detail % len(linkable)], path, follow_symlinks=False) if linkable else path.touch()
            continue
        _create(path, kind, detail)
        made.append((path, attributes))
        linkable += [path] if kind != "folder" else []
    for path, attributes in reversed(made):
        _set(path, **attributes)
    return root


def _create(path, kind, detail):
    if kind == "folder":
        path.mkdir()
    elif kind == "symlink":
        path.symlink_to(detail)
    elif kind == "file":
        with open(path, "wb") as file:
            for piece in (_PIECES[index] for index in detail):
                file.seek(piece, os.SEEK_CUR) if isinstance(piece, int) else file.write(piece)
            file.truncate()
    else:  # Major 240 is set aside for experiments, so no driver answers.
        os.mknod(path, _NODES[kind] | 0o600, os.makedev(240, detail))


def _set(path, mode, owner, mtime_ns, xattrs):
    os.chown(path, *owner, follow_symlinks=False)
    if not path.is_symlink():
        for name in sorted(xattrs):
            if name.startswith("user.") and (path.is_file() or path.is_dir()):
                os.setxattr(path, name, name.encode() * (mode % 3))
            elif name == "access" or (name == "default" and path.is_dir()):
                os.setxattr(path, f"system.posix_acl_{name}", _ACL)
        path.chmod(mode)
    os.utime(path, ns=(0, mtime_ns), follow_symlinks=False)


def differences(source, copy):
    """What rsync would change, either way round: it sees a surplus hard link only from the side that has it."""
    commands = [["rsync", "-naicHAX", "--delete", f"{a}/", f"{b}/"] for a, b in ((source, copy), (copy, source))]
    return [
        line
        for command in commands
        for line in subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    ]


def exact_state(root):
    """All that a write, or a change of attributes, would show in."""
    state = {}
    for path in (root, *root.rglob("*")):
        status = path.lstat()
        content = path.read_bytes() if stat.S_ISREG(status.st_mode) else None
        xattrs = os.listxattr(path, follow_symlinks=False)
        state[path] = status.st_mode, status.st_uid, status.st_gid, status.st_mtime_ns, status.st_ino, content, xattrs
    return state
