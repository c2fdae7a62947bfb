#!/usr/bin/env python3
"""Builds lookback, times it beside other backup tools on the same data, and prints a table.

disk: the repository is a local folder.
wan:  it is behind a server on loopback with a 30 ms round trip (lookback, restic and rustic only).
Every mount and restore starts with the tool's cache removed, as on a replacement machine.
docs/performance.md says what to install first.
"""

import argparse
import json
import os
import shutil
import subprocess as sp
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

from measure import dataset, measure, served
from scale import PARTS
from tools import TOOLS

# The peers of each run, and the most that each of lookback's figures should be of the best peer's.
RUNS: dict[str, tuple[str, dict[str, float]]] = {
    "linux,disk": (
        "restic,borg,bupstash",
        dict(backup_s=0.7, unchanged_s=0.8, restore_s=0.8, stored_mb=1.15, first_file_s=0.05, walk_s=0.2, copy_s=0.35),
    ),
    "linux,wan": ("restic", dict(backup_s=0.4, restore_s=0.7, first_file_s=0.2, walk_s=0.25, copy_s=0.02)),
    "media,disk": ("restic,rustic,borg,bupstash", dict(backup_s=0.8, restore_s=0.7, copy_s=0.5)),
    "media,wan": ("restic,rustic", dict(backup_s=0.6, restore_s=0.8, copy_s=0.2)),
    "million,disk": (
        "restic,bupstash",
        dict(backup_s=1.0, unchanged_s=0.8, first_file_s=0.02, walk_s=0.2, walk_mib=0.25),
    ),
}
COLUMNS = ["lookback", "restic", "rustic", "borg", "bupstash"]


def compare(run: str, names: list[str], home: Path, scratch: Path) -> None:
    data, link = run.split(",")
    source, probe, part = dataset(data, home)
    rows = {}
    for name in names:
        tool = TOOLS[name](Path(tempfile.mkdtemp(dir=scratch)))
        with served(tool) if link == "wan" else nullcontext():
            rows[name] = measure(tool, source, probe, part, restore=data != "million")
        print(json.dumps({"tool": name, "run": run, **rows[name]}), file=sys.stderr, flush=True)
    for figure, target in RUNS[run][1].items():
        peers = [row[figure] for name, row in rows.items() if name != "lookback" and figure in row]
        ratio = rows["lookback"][figure] / min(peers) if peers else None
        verdict = "" if ratio is None else f"{ratio:.2g}" if ratio <= target else f"**{ratio:.2g}, missed**"
        cells = [str(rows.get(name, {}).get(figure, "")) for name in COLUMNS]
        print("|", " | ".join([f"{data}, {link}", figure, *cells, verdict, str(target)]), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="*", help=f"any of {' '.join([*RUNS, *PARTS])} (default: those with peers)")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    parser.add_argument("--home", type=Path, default=Path(tempfile.gettempdir()) / "lookback-bench")
    args = parser.parse_args()
    runs = args.runs or list(RUNS)
    peers = {run: [] if args.alone else RUNS[run][0].split(",") for run in runs if run in RUNS}
    unknown = [run for run in runs if run not in RUNS and run not in PARTS]
    missing = sorted({name for names in peers.values() for name in names if not shutil.which(name)})
    if unknown or missing:
        parser.error(f"no such run: {unknown[0]}" if unknown else f"install {', '.join(missing)}, or use --alone")

    project = Path(__file__).resolve().parents[2]
    sp.run(["cargo", "build", "--release", "--quiet"], cwd=project, check=True)
    os.environ["PATH"] = f"{project / 'target/release'}:{os.environ['PATH']}"
    args.home.mkdir(exist_ok=True)
    if peers:
        print("|", " | ".join(["data, link", "figure", *COLUMNS, "ratio", "target"]), "|\n" + "|---" * 9 + "|")
    # Removed only at the end: ext4 creates files slowly right after a mass deletion.
    with tempfile.TemporaryDirectory(dir=args.home) as scratch:
        for run in runs:
            if run in RUNS:
                compare(run, ["lookback", *peers[run]], args.home, Path(scratch))
            else:
                for name, figure in PARTS[run](args.home, Path(scratch)):
                    print(f"{name}: {figure}", flush=True)


if __name__ == "__main__":
    main()
