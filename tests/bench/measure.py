"""Data sets, and one tool's figures on one of them. Restored and copied bytes are compared with the source."""

import os
import random
import shutil
import socket
import subprocess as sp
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tools import Argv, Tool

RTT_MS = 30


def free_port() -> int:
    with socket.socket() as s:
        s.bind(("127.0.0.1", 0))
        return int(s.getsockname()[1])


def wait_for(ready: Callable[[], bool], seconds: float, what: str) -> None:
    deadline = time.monotonic() + seconds
    while not ready():
        if time.monotonic() > deadline:
            raise TimeoutError(what)
        time.sleep(0.002)


def stop(process: sp.Popen[bytes]) -> None:
    """borg's mount now and then outlives both its unmount and SIGTERM."""
    process.terminate()
    try:
        process.wait(10)
    except sp.TimeoutExpired:
        process.kill()
        process.wait()


def listening(port: int) -> bool:
    with socket.socket() as s:
        return s.connect_ex(("127.0.0.1", port)) == 0


def dataset(name: str, home: Path) -> tuple[Path, str, str]:
    """The source folder, one small file in it, and the part that is copied out of the mount."""
    root, done = home / name, home / f"{name}.done"
    if not done.exists():
        shutil.rmtree(root, ignore_errors=True)
        root.mkdir(parents=True)
        rng = random.Random(1)
        if name == "linux":
            sp.run(["tar", "xf", "/usr/src/linux-source-6.1.tar.xz", "--strip-components=1", "-C", root], check=True)
        elif name == "media":
            (root / "notes.txt").write_text("eight clips\n")
            for i in range(8):
                folder = root / f"day{i // 2}"
                folder.mkdir(exist_ok=True)
                with open(folder / f"clip{i}.bin", "wb") as f:
                    for _ in range(256):
                        f.write(rng.randbytes(1 << 20))
        else:
            for d in range(10_000 if name == "million" else 1000):
                folder = root / f"a{d // 100:02}" / f"b{d % 100:02}"
                folder.mkdir(parents=True)
                for i in range(100):
                    (folder / f"f{i:02}.txt").write_text(rng.randbytes(100).hex())
        done.touch()
    return root, *{
        "linux": ("drivers/net/ethernet/intel/e1000/e1000.h", "net"),
        "media": ("notes.txt", "day0"),
        "tenth": ("a07/b77/f77.txt", "a04/b42"),
        "million": ("a77/b77/f77.txt", "a42/b42"),
    }[name]


def timed(tool: Tool, argv: Argv, cwd: Path) -> tuple[float, int]:
    """Seconds and peak resident MiB. The time includes a sync, so tools that skip fsync gain nothing."""
    os.sync()
    peak = tool.work / "peak"
    start = time.monotonic()
    done = sp.run(["/usr/bin/time", "-f", "%M", "-o", peak, *argv], cwd=cwd, env=tool.env, capture_output=True)
    os.sync()
    if done.returncode:
        raise RuntimeError(f"{argv}: {done.stderr[-400:].decode(errors='replace')}")
    return round(time.monotonic() - start, 2), int(peak.read_text()) >> 10


def memory_mib(pid: int, field: str = "VmHWM") -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) >> 10


def on_fresh_mount(tool: Tool, probe: str, job: Callable[[Path], object]) -> tuple[float, float, int]:
    """Seconds from starting the mount to reading `probe`, seconds for `job`, peak resident MiB."""
    shutil.rmtree(tool.cache, ignore_errors=True)
    mnt = Path(tempfile.mkdtemp(dir=tool.work))
    argv, tree = tool.mount(mnt)
    start = time.monotonic()
    process = sp.Popen(argv, env=tool.env, stdout=sp.DEVNULL, stderr=sp.DEVNULL)
    try:
        wait_for(lambda: process.poll() is not None or (tree / probe).exists(), 300, "mount")
        (tree / probe).read_bytes()
        ready = time.monotonic()
        job(tree)
        took = time.monotonic() - ready
        return round(ready - start, 3), round(took, 2), memory_mib(process.pid)
    finally:
        sp.run(["fusermount3", "-uz", mnt], stderr=sp.DEVNULL)
        stop(process)


def same(a: Path, b: Path) -> None:
    sp.run(["diff", "-rq", "--no-dereference", a, b], check=True)


def count_entries(tree: Path) -> int:
    return sp.run(["find", f"{tree}/", "-printf", "%s\n"], check=True, stdout=sp.PIPE).stdout.count(b"\n")


def measure(tool: Tool, source: Path, probe: str, part: str, restore: bool) -> dict[str, float]:
    row: dict[str, float] = {}
    entries = count_entries(source)
    sp.run("tar c . | cat >/dev/null", shell=True, cwd=source, check=True)  # every tool starts with a warm source
    tool.init()
    row["backup_s"], row["backup_mib"] = timed(tool, tool.backup(1), source)
    row["stored_mb"] = int(tool.run("du", "-sb", tool.repo).split()[0]) // 10**6
    row["unchanged_s"], _ = timed(tool, tool.backup(2), source)
    if restore:
        out = tool.work / "out"
        out.mkdir()
        shutil.rmtree(tool.cache, ignore_errors=True)
        row["restore_s"], row["restore_mib"] = timed(tool, tool.restore(out), out)
        same(source, out)
    if tool.mounts:

        def walk(tree: Path) -> None:
            if count_entries(tree) != entries:
                raise RuntimeError("the mount lists other entries than the source")

        copy = tool.work / "copy"
        row["first_file_s"], row["walk_s"], row["walk_mib"] = on_fresh_mount(tool, probe, walk)
        _, row["copy_s"], row["copy_mib"] = on_fresh_mount(
            tool, probe, lambda tree: sp.run(["cp", "-r", tree / part, copy], check=True)
        )
        same(source / part, copy)
    return row


@contextmanager
def served(tool: Tool) -> Iterator[int]:
    """Puts the tool's repository behind its server and a slow link. Gives the server's process id."""
    port, via = free_port(), free_port()
    link: Argv = [sys.executable, Path(__file__).with_name("slowlink.py"), str(via), str(port), str(RTT_MS)]
    server = sp.Popen(tool.server(port, via), env=tool.env, stdout=sp.DEVNULL, stderr=sp.DEVNULL)
    helpers = [server, sp.Popen(link, stdin=sp.PIPE)]
    try:
        wait_for(lambda: listening(port) and listening(via), 20, "server")
        yield server.pid
    finally:
        for helper in helpers:
            stop(helper)
