"""The commands of each backup tool."""

import json
import os
import subprocess as sp
from pathlib import Path

Argv = list[str | Path]


class Tool:
    """One tool's commands. `repo` holds its repository and `cache` all that it may lose."""

    mounts, networked = True, False

    def __init__(self, work: Path) -> None:
        self.work, self.repo, self.cache = work, work / "repo", work / "cache"
        self.target = str(self.repo)
        self.env = dict(os.environ, XDG_CACHE_HOME=str(self.cache))

    def run(self, *argv: str | Path) -> str:
        return sp.run(argv, env=self.env, check=True, stdout=sp.PIPE, stderr=sp.DEVNULL, text=True).stdout

    def init(self) -> None:
        """Makes an empty repository, for tools that need that done."""

    def server(self, port: int, via: int) -> Argv:
        """The server that listens on `port`. From now on the client reaches it through `via`."""
        raise NotImplementedError

    def backup(self, n: int) -> Argv:
        raise NotImplementedError

    def restore(self, out: Path) -> Argv:
        raise NotImplementedError

    def mount(self, mnt: Path) -> tuple[Argv, Path]:
        """The command, and where the snapshot's files then are."""
        raise NotImplementedError


class Lookback(Tool):
    networked = True

    def __init__(self, work: Path) -> None:
        super().__init__(work)
        self.env.update(LOOKBACK_DATA_DIR=str(work / "client"), LOOKBACK_NO_LAN="1")
        self.run("lookback", "init")

    def server(self, port: int, via: int) -> Argv:
        self.target = f"http://127.0.0.1:{via}"
        provider: Argv = ["lookback", "--data-dir", self.repo]
        self.run(*provider, "init")
        self.run(*provider, "client", "accept", json.loads(self.run("lookback", "--json", "whoami"))["npub"])
        return [*provider, "serve", "--listen", f"127.0.0.1:{port}"]

    def backup(self, n: int) -> Argv:
        return ["lookback", "backup", ".", "--to", self.target]

    def restore(self, out: Path) -> Argv:
        return ["lookback", "restore", "latest", "--from", self.target, "--into", out]

    def mount(self, mnt: Path) -> tuple[Argv, Path]:
        return ["lookback", "mount", mnt, "--from", self.target], mnt / "latest"


class Restic(Tool):
    networked = True

    def __init__(self, work: Path) -> None:
        super().__init__(work)
        self.env.update(RESTIC_PASSWORD="bench", RUSTIC_PASSWORD="bench")

    def server(self, port: int, via: int) -> Argv:
        self.target = f"rest:http://127.0.0.1:{via}/"
        return ["rclone", "serve", "restic", "--addr", f"127.0.0.1:{port}", self.repo]

    def cli(self, *argv: str | Path) -> Argv:
        return [type(self).__name__.lower(), "-r", self.target, *argv]

    def init(self) -> None:
        self.run(*self.cli("init"))

    def backup(self, n: int) -> Argv:
        return self.cli("backup", ".")

    def restore(self, out: Path) -> Argv:
        return self.cli("restore", "latest", "--target", out)

    def mount(self, mnt: Path) -> tuple[Argv, Path]:
        return self.cli("mount", mnt), mnt / "snapshots/latest"


class Rustic(Restic):
    def restore(self, out: Path) -> Argv:
        return self.cli("restore", "latest", out)

    def mount(self, mnt: Path) -> tuple[Argv, Path]:
        return self.cli("mount", "--file-access", "read", mnt, "latest"), mnt


class Borg(Tool):
    def __init__(self, work: Path) -> None:
        super().__init__(work)
        self.env.update(BORG_PASSPHRASE="bench", BORG_CACHE_DIR=str(self.cache), BORG_CONFIG_DIR=str(work / "config"))

    def init(self) -> None:
        self.run("borg", "init", "-e", "repokey", self.target)

    def backup(self, n: int) -> Argv:
        return ["borg", "create", "-C", "zstd,3", f"{self.target}::{n}", "."]

    def restore(self, out: Path) -> Argv:
        return ["borg", "extract", f"{self.target}::1"]

    def mount(self, mnt: Path) -> tuple[Argv, Path]:
        return ["borg", "mount", "-f", f"{self.target}::1", mnt], mnt


class Bupstash(Tool):
    mounts = False

    def init(self) -> None:
        self.env.update(BUPSTASH_REPOSITORY=self.target, BUPSTASH_KEY=str(self.work / "key"))
        self.run("bupstash", "new-key", "-o", self.work / "key")
        self.run("bupstash", "init")

    def backup(self, n: int) -> Argv:
        return ["bupstash", "put", f"n={n}", "."]

    def restore(self, out: Path) -> Argv:
        return ["bupstash", "restore", "--into", out, "n=1"]


TOOLS = {tool.__name__.lower(): tool for tool in (Lookback, Rustic, Restic, Borg, Bupstash)}
