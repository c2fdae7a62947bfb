#!/usr/bin/env python3
"""Usage: read_backup.py KEY_FILE STORE [SNAPSHOT_ID|latest INTO_DIR]

List a store's format 2 snapshots, newest first, or extract one, as docs/format.md describes.
KEY_FILE holds the nsec (a recovery sheet will do). STORE is the folder that holds backups/.
Damaged files are left out and listed on standard output, and the exit status is then 1.
"""

import base64
import contextlib
import functools
import hashlib
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import zstandard
from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

FILE, FOLDER, SYMLINK, FIFO, SOCKET, CHARACTER_DEVICE, BLOCK_DEVICE = range(7)
LEAF, BRANCH, LIST_PAGE = range(3)
HOLE, CHUNK, LIST = range(3)
NEW_FOLDER, STALE, HAS_XATTRS, HARD_LINKED = 1, 2, 4, 8
MAX_FRAME = 16 << 20
ZEROS = bytes(1 << 20)


def require(condition: object, message: str) -> None:
    if not condition:
        raise ValueError(message)


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def bech32(text: str, prefix: str) -> bytes:
    """Decode a 32-byte key in the form of BIP-173."""
    alphabet, problem = "qpzry9x8gf2tvdw0s3jn54khce6mua7l", f"the {prefix} is missing or mistyped"
    head, _, tail = text.lower().partition("1")
    require(head == prefix and len(tail) == 58 and set(tail) <= set(alphabet), problem)
    digits = [alphabet.index(c) for c in tail]
    check = 1
    for digit in [*(ord(c) >> 5 for c in head), 0, *(ord(c) & 31 for c in head), *digits]:
        carry, check = divmod(check << 5 | digit, 1 << 30)
        for bit, term in enumerate((0x3B6A57B2, 0x26508E6D, 0x1EA119FA, 0x3D4233DD, 0x2A1462B3)):
            check ^= term * (carry >> bit & 1)
    require(check == 1, problem)
    return int("".join(f"{digit:05b}" for digit in digits)[:256], 2).to_bytes(32)


def hkdf(material: bytes, label: bytes) -> bytes:
    return HKDF(SHA256(), 32, salt=None, info=label).derive(material)


def unseal(key: bytes, nonce: bytes, sealed: bytes, associated: bytes, what: str) -> bytes:
    try:
        return ChaCha20Poly1305(key).decrypt(nonce, sealed, associated)
    except (InvalidTag, ValueError):
        raise ValueError(f"{what} is damaged: it does not decrypt") from None


class Frame(NamedTuple):
    pack: str
    ephemeral: bytes
    offset: int
    sealed_length: int
    plain_length: int


class Pointer(NamedTuple):
    frame: Frame
    start: int
    length: int
    identity: bytes


class Block:
    """A cursor over the items of a block."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0
        self.packs = [(self.take(32).hex(), self.take(33)) for _ in range(self.number())]

    def more(self) -> bool:
        return self.at < len(self.data)

    def take(self, length: int) -> bytes:
        self.at += length
        require(self.at <= len(self.data), "a block ends early")
        return self.data[self.at - length : self.at]

    def number(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            (byte,) = self.take(1)
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise ValueError("a number is too long")

    def string(self) -> bytes:
        return self.take(self.number())

    def pointer(self) -> Pointer:
        place, offset, sealed, plain, start, length = (self.number() for _ in range(6))
        require(place < len(self.packs) and max(plain, sealed // 2) <= MAX_FRAME, "bad pointer")
        frame = Frame(*self.packs[place], offset, sealed, plain)
        return Pointer(frame, start, length, self.take(32))

    def extent(self) -> tuple[int, int, Pointer | None]:
        """Return the kind, the bytes covered and, unless it is a hole, the pointer."""
        kind = self.number()
        require(kind <= LIST, "an extent is of an unknown kind")
        if kind == CHUNK:
            pointer = self.pointer()
            return kind, pointer.length, pointer
        return kind, self.number(), self.pointer() if kind == LIST else None


class Entry:
    """One item of a leaf. `folder` is that of the entry before it."""

    def __init__(self, page: Block, folder: bytes) -> None:
        self.flags = page.number()
        self.folder = page.string() if self.flags & NEW_FOLDER else folder
        self.name = page.string()
        self.path = os.fsdecode(os.path.join(self.folder, self.name))
        self.kind, self.mode, self.uid, self.gid, _links = (page.number() for _ in range(5))
        require(self.flags < 16 and self.kind <= BLOCK_DEVICE and self.mode <= 0o7777, "bad entry")
        zigzag = page.number()
        self.mtime_ns = ((zigzag >> 1) ^ -(zigzag & 1)) * 10**9 + page.number()
        self.link_group = page.number() if self.flags & HARD_LINKED else None
        count = page.number() if self.flags & HAS_XATTRS else 0
        self.xattrs = [(page.string(), page.string()) for _ in range(count)]
        if self.kind == FILE:
            self.size, _in_holes, count = (page.number() for _ in range(3))
            self.extents = [page.extent() for _ in range(count)]
            self.sha1 = page.take(20)
        elif self.kind == SYMLINK:
            self.target = page.string()
        elif self.kind in (CHARACTER_DEVICE, BLOCK_DEVICE):
            self.device = page.number(), page.number()


class Store:
    """The part of a store that belongs to one key."""

    def __init__(self, secret: bytes, store: Path) -> None:
        self.private = ec.derive_private_key(int.from_bytes(secret), ec.SECP256K1())
        public = self.private.public_key()
        self.identity_key = hkdf(secret, b"lookback v2 chunk identity")
        self.manifest_key = hkdf(self.private.exchange(ec.ECDH(), public), b"lookback v2 manifest")
        self.plaintext = functools.lru_cache(maxsize=16)(self.open_frame)
        require((store / "backups").is_dir(), f"{store} has no folder named backups")
        for config in store.glob("backups/[!.]*/config.json"):
            with contextlib.suppress(OSError, ValueError, KeyError):
                npub = bech32(json.loads(config.read_bytes())["client_npub"], "npub")
                if int.from_bytes(npub) == public.public_numbers().x:
                    self.folder = config.parent
                    return
        raise ValueError(f"wrong key: no config.json under {store}/backups names it")

    def status(self, snapshot: str) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / snapshot / "status.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            raise ValueError(f"the status.json of {snapshot} is missing or damaged") from None

    def snapshots(self, *states: str) -> list[str]:
        """Return the format 2 snapshots that are in one of these states, newest first."""
        ids = (path.parent.name for path in self.folder.glob("[0-9]*/status.json"))
        found = [
            (status.get("sequence", 0), snapshot)
            for snapshot in ids
            if (status := self.status(snapshot)).get("format") == 2 and status["status"] in states
        ]
        return [snapshot for _, snapshot in sorted(found, reverse=True)]

    def manifest(self, snapshot: str) -> dict[str, Any]:
        status, what = self.status(snapshot), f"the manifest of {snapshot}"
        require(status.get("format") == 2, f"{snapshot} is not in format 2")
        require(status["status"] in ("complete", "partial"), f"{snapshot} was never finished")
        generation = int(status.get("generation", 0))
        name = f"{generation}.manifest.json" if generation else "manifest.json"
        data, label = (self.folder / snapshot / name).read_bytes(), b"LBM2" + snapshot.encode()
        require(data[:4] == b"LBM2", f"{what} is damaged: it does not start with LBM2")
        manifest = dict(json.loads(unseal(self.manifest_key, data[4:16], data[16:], label, what)))
        require(manifest["version"] == 2, f"{what} is of an unknown version")
        return manifest

    def open_frame(self, frame: Frame) -> bytes:
        with (self.folder / "objects" / frame.pack[:2] / frame.pack).open("rb") as pack:
            pack.seek(frame.offset)
            sealed = pack.read(frame.sealed_length)
        point = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256K1(), frame.ephemeral)
        key = hkdf(self.private.exchange(ec.ECDH(), point), b"lookback v2 pack")
        what = f"pack {frame.pack}"
        opened = unseal(key, frame.offset.to_bytes(12, "little"), sealed, b"", what)
        method, body = opened[0], opened[5 : 5 + int.from_bytes(opened[1:5], "little")]
        if method == 1:
            body = zstandard.ZstdDecompressor().stream_reader(body).read(frame.plain_length + 1)
        require(method <= 1 and len(body) == frame.plain_length, f"{what} has a malformed frame")
        return body

    def follow(self, pointer: Pointer) -> bytes:
        data = self.plaintext(pointer.frame)[pointer.start : pointer.start + pointer.length]
        intact = blake3(data, key=self.identity_key).digest() == pointer.identity
        require(intact, f"pack {pointer.frame.pack} is damaged: an identity does not match")
        return data

    def entries(self, pointer: Pointer) -> Iterator[Entry]:
        page = Block(self.follow(pointer))
        kind, folder = page.number(), b""
        require(kind in (LEAF, BRANCH), "the index has a page of the wrong kind")
        while page.more():
            if kind == LEAF:
                entry = Entry(page, folder)
                folder = entry.folder
                yield entry
            else:
                _folder, _name, _count = page.string(), page.string(), page.number()
                yield from self.entries(page.pointer())

    def content(self, entry: Entry) -> Iterator[bytes | int]:
        """Yield a file's chunks as bytes, and its holes as lengths."""
        for kind, length, pointer in entry.extents:
            if pointer is None or kind == CHUNK:
                yield self.follow(pointer) if pointer else length
                continue
            page = Block(self.follow(pointer))
            require(page.number() == LIST_PAGE, "a list leads to a page of the wrong kind")
            while page.more():
                kind, length, pointer = page.extent()
                require(kind != LIST, "a list holds a list")
                yield self.follow(pointer) if pointer else length


def write_file(store: Store, entry: Entry, path: Path) -> None:
    """Give the file its name only once all of it is verified."""
    sha1 = hashlib.sha1(usedforsecurity=False)
    handle, temporary = tempfile.mkstemp(prefix=".unverified-", dir=path.parent)
    try:
        with open(handle, "wb") as out:
            for part in store.content(entry):
                if isinstance(part, bytes):
                    out.write(part)
                    sha1.update(part)
                else:
                    out.seek(part, os.SEEK_CUR)
                    for left in range(part, 0, -len(ZEROS)):
                        sha1.update(ZEROS[:left])
            require((out.truncate(), sha1.digest()) == (entry.size, entry.sha1), "wrong SHA-1 or size")
        os.rename(temporary, path)
    except BaseException:
        os.unlink(temporary)
        raise


def set_metadata(entry: Entry, path: Path) -> None:
    """The owner goes first, because changing it clears set-id bits and capabilities."""
    try:
        os.utime(path, ns=(entry.mtime_ns, entry.mtime_ns), follow_symlinks=False)
        if os.geteuid() == 0:
            os.lchown(path, entry.uid, entry.gid)
        for name, value in entry.xattrs:
            try:
                os.setxattr(path, name, value, follow_symlinks=False)
            except OSError as error:
                warn(f"{entry.path!r} lacks the xattr {os.fsdecode(name)!r}: {error.strerror}")
        if entry.kind != SYMLINK:
            path.chmod(entry.mode)
    except OSError as error:
        warn(f"{entry.path!r} lacks some of its metadata: {error.strerror}")


def extract(store: Store, snapshot: str, into: Path) -> None:
    manifest = store.manifest(snapshot)
    if manifest["status"] != "complete":
        warn(f"{snapshot} is partial: the backup could not save everything")
    entries = store.entries(Block(base64.b64decode(manifest["root"])).pointer())
    root = next(entries, None)
    if root is None or root.path or root.kind != FOLDER:
        raise ValueError("the index does not start with the root folder")
    into.mkdir(parents=True, exist_ok=True)
    require(not any(into.iterdir()), f"{into} is not empty")
    into.chmod(0o700)
    folders, count = {"": root}, 1
    linked: dict[int, Path] = {}
    lost: list[str] = []
    for entry in entries:
        count += 1
        path = into / entry.path
        # A plain, unused name in a folder that was made here cannot lead outside `into`.
        plain = entry.name not in (b"", b".", b"..") and not set(entry.name) & set(b"/\0")
        require(plain and os.fsdecode(entry.folder) in folders, f"bad path {entry.path!r}")
        require(not os.path.lexists(path), f"the name {entry.path!r} is taken")
        if entry.flags & STALE:
            warn(f"{entry.path!r} is an older version: the backup could not read it")
        if entry.kind == FOLDER:
            path.mkdir(0o700)
            folders[entry.path] = entry
            continue
        if entry.link_group in linked:
            os.link(linked[entry.link_group], path, follow_symlinks=False)
            continue
        if entry.kind == FILE:
            try:
                write_file(store, entry, path)
            except (ValueError, FileNotFoundError, zstandard.ZstdError) as error:
                print(f"not extracted: {entry.path!r}")
                lost.append(f"{entry.path!r}: {error}")
                continue
        elif entry.kind == SYMLINK:
            os.symlink(entry.target, path)
        elif entry.kind == FIFO:
            os.mkfifo(path, 0o600)
        else:
            warn(f"skipped {entry.path!r}: it is a device or a socket")
            continue
        set_metadata(entry, path)
        if entry.link_group is not None:
            linked[entry.link_group] = path
    # Folders come last and from the inside out: they may be read-only, and content moves an mtime.
    for entry in reversed(folders.values()):
        set_metadata(entry, into / entry.path)
    require(count == manifest["entries"], "the index and the manifest differ in their entry count")
    if lost:
        raise ValueError(f"damage cost {len(lost)} file(s), the first being {lost[0]}")


def main(key_file: str, folder: str, snapshot: str = "", into: str | None = None) -> None:
    lines = map(str.strip, Path(key_file).read_text("utf-8-sig", "replace").splitlines())
    nsec = next((line for line in lines if line and not line.startswith("#")), "")
    store = Store(bech32(nsec, "nsec"), Path(folder))
    if into is None:
        problems = []
        for snapshot in store.snapshots("complete", "partial"):
            try:
                store.manifest(snapshot)
                print(snapshot)
            except (OSError, ValueError) as error:
                problems.append(str(error))
        require(not problems, "; ".join(problems))
        return
    if snapshot == "latest":
        complete = store.snapshots("complete")
        require(complete, "no format 2 snapshot is complete: name a partial one by its id")
        snapshot = complete[0]
    extract(store, snapshot, Path(into).resolve())


if __name__ == "__main__":
    if len(sys.argv) not in (3, 5):
        print(__doc__, end="", file=sys.stderr)
        sys.exit(2)
    try:
        main(*sys.argv[1:])
    except (OSError, ValueError, OverflowError, zstandard.ZstdError) as failure:
        sys.exit(f"error: {failure}")
    except (LookupError, TypeError) as failure:
        sys.exit(f"error: the store is malformed: {failure!r}")
