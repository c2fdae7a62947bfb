"""lookback alone: how it grows with files and snapshots, and the memory that it takes at the extremes."""

import json
import random
import shutil
import statistics
import subprocess as sp
import time
from collections.abc import Iterator
from pathlib import Path

from measure import count_entries, dataset, measure, memory_mib, on_fresh_mount, served, timed
from tools import Lookback

Figures = Iterator[tuple[str, object]]


def fresh(scratch: Path, name: str) -> Lookback:
    (scratch / name).mkdir()
    return Lookback(scratch / name)


def uploaded(tool: Lookback, source: Path) -> int:
    return int(json.loads(tool.run("lookback", "--json", "backup", source, "--to", tool.target))["uploaded_bytes"])


def first_file(tool: Lookback, probe: str) -> float:
    return statistics.median(on_fresh_mount(tool, probe, lambda _: None)[0] for _ in range(9))


def files(home: Path, scratch: Path) -> Figures:
    for name in ("tenth", "million"):
        source, probe, part = dataset(name, home)
        tool = fresh(scratch, name)
        row = measure(tool, source, probe, part, restore=True)
        yield name, {**row, "first_file_s": first_file(tool, probe)}
    (source / probe).write_text(random.randbytes(100).hex())
    yield "bytes uploaded for one changed file among a million", uploaded(tool, source)


def snapshots(home: Path, scratch: Path) -> Figures:
    source, probe, _ = dataset("linux", home)
    tool, diary = fresh(scratch, "year"), source / "diary"
    for day in range(1, 366):
        diary.write_text(f"day {day}")
        uploaded(tool, source)
        if day in (1, 365):
            unchanged = statistics.median(timed(tool, tool.backup(0), source)[0] for _ in range(5))
            history = on_fresh_mount(tool, probe, lambda tree: count_entries(tree.parent / "history/diary"))[1]
            row = {"unchanged_s": unchanged, "first_file_s": first_file(tool, probe), "history_s": history}
            yield f"day {day}", row
            uploaded(tool, source)
    diary.unlink()


def large_file(_: Path, scratch: Path) -> Figures:
    """Half of each MiB is random and half is zeros, so that the store needs only 10 GiB."""
    tool, source, rng = fresh(scratch, "large"), scratch / "large-source", random.Random(1)
    source.mkdir()
    (source / "probe").write_text("small")
    with open(source / "image", "wb") as image:
        for _mib in range(20 << 10):
            image.write(rng.randbytes(1 << 19) + bytes(1 << 19))
    yield "20 GiB file, backup (s, MiB)", timed(tool, tool.backup(1), source)
    compare = on_fresh_mount(tool, "probe", lambda tree: sp.run(["cmp", tree / "image", source / "image"], check=True))
    yield "20 GiB file, read through the mount (s, MiB)", compare[1:]
    shutil.rmtree(source)
    yield "20 GiB file, restore (s, MiB)", timed(tool, tool.restore(source), scratch)
    shutil.rmtree(source)


def servers(home: Path, scratch: Path) -> Figures:
    source, bob = dataset("media", home)[0] / "day0", fresh(scratch, "bob")
    with served(bob) as server:
        clients = [fresh(scratch, f"client{number}") for number in range(16)]
        for client in clients:
            client.target = bob.target
            npub = json.loads(client.run("lookback", "--json", "whoami"))["npub"]
            bob.run("lookback", "--data-dir", bob.repo, "client", "accept", npub)
        running = [sp.Popen(c.backup(1), cwd=source, env=c.env, stdout=sp.DEVNULL, stderr=sp.DEVNULL) for c in clients]
        if any([process.wait() for process in running]):
            raise RuntimeError("a client failed")
        yield "provider with 16 clients sending 512 MiB each, MiB", memory_mib(server)

    tool = fresh(scratch, "agent")
    argv = ["lookback", "agent", str(dataset("linux", home)[0]), "--mount", str(scratch / "mnt"), "--ui", "127.0.0.1:0"]
    with sp.Popen(argv, env=tool.env, stdout=sp.DEVNULL, stderr=sp.DEVNULL) as agent:
        time.sleep(30)
        stat = Path(f"/proc/{agent.pid}/stat")
        before = sum(map(int, stat.read_text().split()[13:15]))
        time.sleep(65)
        ticks = sum(map(int, stat.read_text().split()[13:15])) - before
        yield "idle agent (MiB, 10 ms ticks in 65 s)", (memory_mib(agent.pid, "VmRSS"), ticks)
        agent.terminate()


PARTS = {part.__name__: part for part in (files, snapshots, large_file, servers)}
