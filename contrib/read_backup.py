#!/usr/bin/env python3
"""Usage: read_backup.py KEY_FILE STORE [SNAPSHOT_ID|latest INTO_DIR]

List a store's format 2 snapshots, newest first, or extract one, as docs/format.md describes.
KEY_FILE holds the nsec (a recovery sheet will do). STORE is the folder that holds backups/.
Where a file of the store is damaged, its spare copy is read. Parity is not: that takes lookback.
What is lost is left out and listed on standard output, and the exit status is then 1.
"""

import base64
import contextlib
import functools
import hashlib
import io
import json
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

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
SNAPSHOT_ID = re.compile(r"\d{4}-\d\d-\d\d(\.\d+)?")
MANIFEST_NAME = re.compile(r"(?:spare\.)?(?:(\d+)\.)?manifest\.json")
CHECKSUMMED = re.compile(rb'\{\n  "checksum": "([0-9a-f]{64})",\n(.*)', re.DOTALL)
PUBLISHED = ("complete", "partial")

T = TypeVar("T")


def require(condition: object, message: str) -> None:
    if not condition:
        raise ValueError(message)


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


@functools.cache
def warn_once(message: str) -> None:
    warn(message)


def with_spare(path: Path) -> tuple[Path, Path]:
    return path, path.with_name(f"spare.{path.name}")


def either_copy(first: Path, spare: Path, read: Callable[[Path], T]) -> T:
    """Read `first`, or `spare` if that fails. Whatever the fault, it is raised as a ValueError."""
    try:
        return read(first)
    except (OSError, ValueError) as error:
        problem = f"{first.name}: {error.strerror if isinstance(error, OSError) else error}"
    try:
        result = read(spare)
    except (OSError, ValueError):
        raise ValueError(problem) from None
    warn_once(f"{first} is missing or damaged, so its spare copy is read")
    return result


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


def unseal(key: bytes, nonce: bytes, sealed: bytes, associated: bytes) -> bytes:
    try:
        return ChaCha20Poly1305(key).decrypt(nonce, sealed, associated)
    except (InvalidTag, ValueError):
        raise ValueError("it is damaged, and does not decrypt") from None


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


class Gap(NamedTuple):
    """A run of entries whose index page is lost."""

    first_path: str
    entries: int
    reason: str


class Status(NamedTuple):
    """What a status.json says. It decides nothing unless it is `checked`."""

    fields: dict[str, Any]
    checked: bool


class Snapshot(NamedTuple):
    """A published format 2 snapshot. Its `manifest` is empty if none opens, and `problem` says why."""

    id: str
    status: Status
    manifest: dict[str, Any]
    problem: str

    def commit_number(self) -> int:
        number = self.status.fields.get("sequence")
        return number if isinstance(number, int) else 0

    def age(self) -> tuple[str, str, int]:
        """Sorts by the sealed time, which is in UTC, and within one second by id."""
        date, _, number = self.id.partition(".")
        return self.manifest["completed_at"], date, int(number or 1)


def read_status(folder: Path) -> Status:
    """Prefer a copy that passes its checksum. The first release wrote none."""
    unchecked: dict[str, Any] = {}
    for path in with_spare(folder / "status.json"):
        with contextlib.suppress(OSError, ValueError, TypeError):
            data = path.read_bytes()
            fields = dict(json.loads(data))
            parts = CHECKSUMMED.fullmatch(data)
            if parts and blake3(parts[2]).hexdigest().encode() == parts[1]:
                return Status(fields, checked=True)
            unchecked = unchecked or fields
    return Status(unchecked, checked=False)


def oldest_first(series: list[Snapshot]) -> list[Snapshot]:
    """Order one source's snapshots by their manifests."""
    by_time = sorted(series, key=Snapshot.age)
    # A device that could open no earlier manifest started counting anew. So where the provider and
    # the sealed times agree, they outweigh the count.
    times = {snapshot.manifest["completed_at"] for snapshot in series}
    if len(times) == len(series) and by_time == sorted(series, key=Snapshot.commit_number):
        return by_time
    return sorted(by_time, key=lambda snapshot: snapshot.manifest["sequence"])


def newest_first(snapshots: list[Snapshot]) -> list[Snapshot]:
    """Order snapshots whose manifests have opened."""
    if all(snapshot.status.checked for snapshot in snapshots):
        return sorted(snapshots, key=Snapshot.commit_number, reverse=True)
    by_source: dict[str | None, list[Snapshot]] = {}
    for snapshot in snapshots:
        by_source.setdefault(snapshot.manifest.get("source"), []).append(snapshot)
    all_series = [oldest_first(series) for series in by_source.values()]
    merged = []
    while any(all_series):
        newest = max(filter(None, all_series), key=lambda series: series[-1].age())
        merged.append(newest.pop())
    return merged


def latest(snapshots: list[Snapshot]) -> Snapshot:
    """Fail rather than pass over a snapshot that may be newer."""
    readable = newest_first([snapshot for snapshot in snapshots if snapshot.manifest])
    complete = [snapshot for snapshot in readable if snapshot.manifest["status"] == "complete"]
    require(complete, "no format 2 snapshot is complete and readable: name a partial one by its id")
    newest = complete[0]
    parents = {parent for snapshot in complete for parent in snapshot.manifest["parents"]}
    for lost in (snapshot for snapshot in snapshots if not snapshot.manifest):
        comparable = lost.status.checked and newest.status.checked
        is_older = lost.commit_number() < newest.commit_number() if comparable else lost.id in parents
        require(is_older, f"{lost.problem}. It may be the latest: name another by its id, such as {newest.id}")
    return newest


def root_of(manifest: dict[str, Any]) -> Pointer:
    return Block(base64.b64decode(manifest["root"])).pointer()


class Store:
    """The part of a store that belongs to one key."""

    def __init__(self, secret: bytes, store: Path) -> None:
        self.private = ec.derive_private_key(int.from_bytes(secret), ec.SECP256K1())
        public = self.private.public_key()
        self.identity_key = hkdf(secret, b"lookback v2 chunk identity")
        self.manifest_key = hkdf(self.private.exchange(ec.ECDH(), public), b"lookback v2 manifest")
        self.plaintext = functools.lru_cache(maxsize=16)(self.open_frame)
        require((store / "backups").is_dir(), f"{store} has no folder named backups")
        self.folder = self.find_folder(store / "backups")

    def find_folder(self, backups: Path) -> Path:
        """Go by config.json, or where that is lost, by the manifests that this key opens."""
        folders = sorted(backups.glob("[!.]*"))
        for config in (copy for folder in folders for copy in with_spare(folder / "config.json")):
            with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
                npub = bech32(json.loads(config.read_bytes())["client_npub"], "npub")
                if int.from_bytes(npub) == self.private.public_key().public_numbers().x:
                    return config.parent
        for manifest in (path for folder in folders for path in folder.glob("[0-9]*/*manifest.json")):
            with contextlib.suppress(OSError, ValueError):
                self.open_manifest(manifest)
                return manifest.parent.parent
        raise ValueError(f"wrong key: no config.json under {backups} names it, and it opens no manifest there")

    def snapshots(self) -> list[Snapshot]:
        names = (path.name for path in self.folder.iterdir() if SNAPSHOT_ID.fullmatch(path.name))
        return [snapshot for name in sorted(names) if (snapshot := self.snapshot(name))]

    def snapshot(self, snapshot_id: str) -> Snapshot | None:
        """Return None for a snapshot in format 1, and for an upload that was never finished."""
        folder = self.folder / snapshot_id
        status = read_status(folder)
        state, is_packed = status.fields.get("status"), status.fields.get("format") == 2
        if status.checked and not (is_packed and state in PUBLISHED):
            return None
        try:
            names = os.listdir(folder)
        except OSError as error:
            return Snapshot(snapshot_id, status, {}, f"the folder of {snapshot_id} is lost ({error.strerror})")
        generations = {int(match[1] or 0) for name in names if (match := MANIFEST_NAME.fullmatch(name))}
        if not generations and state in ("in_progress", "failed"):
            return None
        try:
            return Snapshot(snapshot_id, status, self.current_manifest(folder, generations, status), "")
        except ValueError as error:
            has_pack_list = any(name.endswith("packs") for name in names)
            if has_pack_list or (is_packed and "files" not in names):
                return Snapshot(snapshot_id, status, {}, f"the manifest of {snapshot_id} is lost ({error})")
            return None

    def current_manifest(self, folder: Path, generations: set[int], status: Status) -> dict[str, Any]:
        """A rewrite that was killed leaves two generations, and the packs of either may be gone."""
        if status.checked and status.fields.get("generation", 0) in generations:
            generations = {status.fields.get("generation", 0)}
        manifests, problem = [], "there is no such file"
        for generation in sorted(generations, reverse=True):
            name = f"{generation}.manifest.json" if generation else "manifest.json"
            try:
                manifests.append(either_copy(*with_spare(folder / name), self.open_manifest))
            except ValueError as error:
                problem = str(error)
        require(manifests, problem)
        for manifest in manifests[:-1]:
            with contextlib.suppress(ValueError):
                self.follow(root_of(manifest))
                return manifest
        return manifests[-1]

    def open_manifest(self, path: Path) -> dict[str, Any]:
        data, label = path.read_bytes(), b"LBM2" + path.parent.name.encode()
        require(data[:4] == b"LBM2", "it does not start with LBM2")
        manifest = dict(json.loads(unseal(self.manifest_key, data[4:16], data[16:], label)))
        require(manifest["version"] == 2, "it is of an unknown version")
        return manifest

    def open_frame(self, frame: Frame) -> bytes:
        point = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256K1(), frame.ephemeral)
        key = hkdf(self.private.exchange(ec.ECDH(), point), b"lookback v2 pack")

        def read(path: Path) -> bytes:
            # A buffer of one byte reads nothing beyond the frame, where a bad sector may lie.
            with path.open("rb", buffering=0) as raw, io.BufferedReader(raw, 1) as pack:
                pack.seek(frame.offset)
                sealed = pack.read(frame.sealed_length)
            return unseal(key, frame.offset.to_bytes(12, "little"), sealed, b"")

        path = self.folder / "objects" / frame.pack[:2] / frame.pack
        opened = either_copy(path, path.with_suffix(".spare"), read)
        method, body = opened[0], opened[5 : 5 + int.from_bytes(opened[1:5], "little")]
        if method == 1:
            body = zstandard.ZstdDecompressor().stream_reader(body).read(frame.plain_length + 1)
        require(method <= 1 and len(body) == frame.plain_length, f"pack {frame.pack} has a malformed frame")
        return body

    def follow(self, pointer: Pointer) -> bytes:
        data = self.plaintext(pointer.frame)[pointer.start : pointer.start + pointer.length]
        intact = blake3(data, key=self.identity_key).digest() == pointer.identity
        require(intact, f"pack {pointer.frame.pack} is damaged: an identity does not match")
        return data

    def entries(self, page_bytes: bytes) -> Iterator[Entry | Gap]:
        """Yield all entries below a page, and a gap for each page below it that is lost."""
        page = Block(page_bytes)
        kind, folder = page.number(), b""
        require(kind in (LEAF, BRANCH), "the index has a page of the wrong kind")
        while page.more():
            if kind == LEAF:
                entry = Entry(page, folder)
                folder = entry.folder
                yield entry
                continue
            first_path = os.fsdecode(os.path.join(page.string(), page.string()))
            count, pointer = page.number(), page.pointer()
            try:
                child = self.follow(pointer)
            except ValueError as error:
                yield Gap(first_path, count, str(error))
            else:
                yield from self.entries(child)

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


def is_plain(name: str) -> bool:
    return name not in ("", ".", "..") and not set(name) & set("/\0")


class Extraction:
    """Fills an empty folder. A plain, unused name in a folder that was made here cannot lead outside it."""

    def __init__(self, store: Store, into: Path) -> None:
        self.store, self.into = store, into
        # A folder whose own entry is lost has None.
        self.folders: dict[str, Entry | None] = {"": None}
        self.linked: dict[int, Path] = {}
        self.lost: list[str] = []
        self.count = 0
        self.has_gap = False

    def lose(self, what: str, reason: str) -> None:
        print(f"not extracted: {what}")
        self.lost.append(f"{what}: {reason}")

    def skip(self, gap: Gap) -> None:
        self.count += gap.entries
        self.has_gap = True
        start = repr(gap.first_path) if gap.first_path else "the top folder"
        self.lose(f"{gap.entries} entries of the index, from {start} on", gap.reason)

    def make_up_folder(self, folder: str) -> None:
        """Make the folders on this path whose entries were in a lost page."""
        path = ""
        for name in folder.split("/"):
            require(self.has_gap and is_plain(name), f"bad path {folder!r}")
            path = os.path.join(path, name)
            if path not in self.folders:
                (self.into / path).mkdir(0o700)
                self.folders[path] = None
                warn(f"{path!r} lacks its mode, owner and time: its entry is lost")

    def add(self, entry: Entry) -> None:
        self.count += 1
        if self.count == 1:
            require(not entry.path and entry.kind == FOLDER, "the index does not start with the root folder")
            self.folders[""] = entry
            return
        require(is_plain(os.fsdecode(entry.name)), f"bad path {entry.path!r}")
        if os.fsdecode(entry.folder) not in self.folders:
            self.make_up_folder(os.fsdecode(entry.folder))
        path = self.into / entry.path
        require(not os.path.lexists(path), f"the name {entry.path!r} is taken")
        if entry.flags & STALE:
            warn(f"{entry.path!r} is an older version: the backup could not read it")
        if entry.kind == FOLDER:
            path.mkdir(0o700)
            self.folders[entry.path] = entry
        elif entry.link_group in self.linked:
            os.link(self.linked[entry.link_group], path, follow_symlinks=False)
        elif self.create(entry, path):
            set_metadata(entry, path)
            if entry.link_group is not None:
                self.linked[entry.link_group] = path

    def create(self, entry: Entry, path: Path) -> bool:
        """Make anything but a folder, and return whether it is there."""
        if entry.kind == FILE:
            try:
                write_file(self.store, entry, path)
            except (ValueError, zstandard.ZstdError) as error:
                self.lose(repr(entry.path), str(error))
                return False
        elif entry.kind == SYMLINK:
            os.symlink(entry.target, path)
        elif entry.kind == FIFO:
            os.mkfifo(path, 0o600)
        else:
            warn(f"skipped {entry.path!r}: it is a device or a socket")
            return False
        return True

    def finish_folders(self) -> None:
        """They come last and from the inside out: they may be read-only, and content moves an mtime."""
        for entry in reversed(self.folders.values()):
            if entry is not None:
                set_metadata(entry, self.into / entry.path)


def extract(store: Store, snapshot: Snapshot, into: Path) -> None:
    require(snapshot.manifest, snapshot.problem)
    if snapshot.manifest["status"] != "complete":
        warn(f"{snapshot.id} is partial: the backup could not save everything")
    try:
        top_page = store.follow(root_of(snapshot.manifest))
    except ValueError as error:
        raise ValueError(f"the top of the index of {snapshot.id} is lost ({error}): try another snapshot") from None
    into.mkdir(parents=True, exist_ok=True)
    require(not any(into.iterdir()), f"{into} is not empty")
    into.chmod(0o700)
    extraction = Extraction(store, into)
    for item in store.entries(top_page):
        if isinstance(item, Gap):
            extraction.skip(item)
        else:
            extraction.add(item)
    extraction.finish_folders()
    require(extraction.count == snapshot.manifest["entries"], "the index and the manifest differ in their entry count")
    if extraction.lost:
        raise ValueError(f"damage caused {len(extraction.lost)} loss(es), the first being {extraction.lost[0]}")


def list_snapshots(store: Store) -> None:
    snapshots = store.snapshots()
    for snapshot in newest_first([snapshot for snapshot in snapshots if snapshot.manifest]):
        print(snapshot.id)
    problems = [snapshot.problem for snapshot in snapshots if snapshot.problem]
    require(not problems, "; ".join(problems))


def choose(store: Store, wanted: str) -> Snapshot:
    if wanted == "latest":
        return latest(store.snapshots())
    require(SNAPSHOT_ID.fullmatch(wanted) and (store.folder / wanted).exists(), f"there is no snapshot {wanted}")
    snapshot = store.snapshot(wanted)
    if snapshot is None:
        raise ValueError(f"{wanted} is not in format 2, or was never finished")
    return snapshot


def main(key_file: str, folder: str, wanted: str = "", into: str | None = None) -> None:
    lines = map(str.strip, Path(key_file).read_text("utf-8-sig", "replace").splitlines())
    nsec = next((line for line in lines if line and not line.startswith("#")), "")
    store = Store(bech32(nsec, "nsec"), Path(folder))
    if into is None:
        list_snapshots(store)
    else:
        extract(store, choose(store, wanted), Path(into).resolve())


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
