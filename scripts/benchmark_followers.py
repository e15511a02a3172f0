"""Many independent followers: the time to a first verified point, and the peak memory, as their number grows.

    python scripts/benchmark_followers.py [--sizes 10,100,1000] [--kinds linear,mixed] [--leaders shared,each]
                                          [--all] [--summed] [--judge JUDGE_FOLDER] [--limit SECONDS] [--keep FOLDER]

Each follower buys a from the leader and b elsewhere. The leader sets three prices that they share, or one for each.
Nonconvex followers take minutes by the thousand, so without --all they stop at a hundred.
With --summed they are written as one follower, whose objective is the sum of theirs.
With --judge, the judge's baseline runs too: the KKT form on Ipopt, to its first answer, which it does not verify.

Each run is a process of its own that reads a .nl file. Its figures include Python's start and the imports.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from judging import print_table

# A follower's cost, by its kind.
COSTS = {
    "linear": "{p} * a[i] + other[i] * b[i]",
    "quadratic": "{p} * a[i] + other[i] * b[i] + (a[i] - need[i])^2 + (a[i] + b[i] - 2 * need[i])^2",
    "convex": "{p} * a[i] + other[i] * b[i] - 9 * log(1 + a[i]) - 4 * need[i] * log(1 + b[i])",
    "nonconvex": "{p} * a[i] + other[i] * b[i] + (a[i] - 1)^2 * (a[i] - 4)^2 + (b[i] - need[i])^2",
    "integer": "{p} * lots[i] + other[i] * crates[i]",
}
# The followers of each kind, as conditions on i.
MIXTURES = {
    **{kind: {kind: "i > 0"} for kind in COSTS},
    "mixed": {
        "linear": "i mod 3 = 0 and i mod 100 != 1",
        "quadratic": "i mod 3 = 1 and i mod 100 != 1",
        "convex": "i mod 3 = 2 and i mod 100 != 1",
        "nonconvex": "i mod 100 = 1",
    },
    "mixed-integer": {"linear": "i mod 10 > 5", "quadratic": "1 <= i mod 10 <= 5", "integer": "i mod 10 = 0"},
}
LEADERS = {"shared": ("0..2", "p[i mod 3]"), "each": ("1..n", "p[i]")}

MODEL = """include bilevel_nl.inc;
param n := {size};
param need {{i in 1..n}} := 2 + (i * 37 mod 101) / 50;
param other {{i in 1..n}} := 2 + (i * 53 mod 103) / 40;
{sets}
set smooth := 1..n diff integer_ones;
var p {{{prices}}} >= 1, <= 5, := 1.5;
var a {{i in smooth}} >= 0, <= 6{tag};
var b {{i in smooth}} >= 0, <= 6{tag};
var lots {{i in integer_ones}} integer >= 0, <= 4{tag};
var crates {{i in integer_ones}} integer >= 0, <= 4{tag};
maximize revenue: sum {{i in smooth}} {p} * a[i] + sum {{i in integer_ones}} {p} * lots[i];
s.t. enough {{i in smooth}}: a[i] + b[i] >= need[i]{tag};
s.t. room {{i in smooth}}: 2 * a[i] + b[i] <= 3 * need[i]{tag};
s.t. filled {{i in integer_ones}}: 2 * lots[i] + 3 * crates[i] >= round(2 * need[i]){tag};
{objectives}
"""
UNTIL_VERIFIED = """import os, sys
import bilevel_nl
from bilevel_nl._verify.incumbent import Incumbent
Incumbent.keep = lambda self, answer, strictly: os._exit(0 if answer.verdict.proved else 3)
bilevel_nl.solve(sys.argv[1])
sys.exit(1)"""
PEER_LIMIT = 60  # seconds
MOST_NONCONVEX = 100  # unless all sizes are asked for
REMARKS = {0: "", 3: " (searched)"}  # by the exit status


def model_text(kind: str, leader: str, size: int, summed: bool) -> str:
    prices, price = LEADERS[leader]
    tag = " suffix level 2" if summed else " suffix level 2 suffix follower i"
    sets = [f"set {name}_ones := {{i in 1..n: {MIXTURES[kind].get(name, 'i < 0')}}};" for name in COSTS]
    costs = {name: COSTS[name].format(p=price) for name in MIXTURES[kind]}
    if summed:
        total = " + ".join(f"sum {{i in {name}_ones}} ({cost})" for name, cost in costs.items())
        objectives = [f"minimize cost: {total}{tag};"]
    else:
        objectives = [f"minimize {name}_cost {{i in {name}_ones}}: {cost}{tag};" for name, cost in costs.items()]
    return MODEL.format(
        size=size, sets="\n".join(sets), prices=prices, p=price, tag=tag, objectives="\n".join(objectives)
    )


def measure(command: list, limit: float) -> str:
    """Seconds and peak memory."""
    began = time.monotonic()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    timer = threading.Timer(limit, process.kill)
    timer.start()
    _, status, usage = os.wait4(process.pid, 0)
    timer.cancel()
    seconds = time.monotonic() - began
    if seconds >= limit:
        return f"over {limit:g} s"
    remark = REMARKS.get(os.waitstatus_to_exitcode(status), " (no point)")
    return f"{seconds:.1f} s, {usage.ru_maxrss / 1024:.0f} MB{remark}"


def written(folder: Path, kind: str, leader: str, size: int, summed: bool) -> Path:
    nl = folder / f"{kind}-{leader}-{size}{'-summed' if summed else ''}.nl"
    if not nl.exists():
        model = nl.with_suffix(".mod")
        model.write_text(model_text(kind, leader, size, summed))
        subprocess.run(
            [sys.executable, "-m", "bilevel_nl", model, "--write", nl], check=True, stdout=subprocess.DEVNULL
        )
    return nl


def run(args: argparse.Namespace, folder: Path) -> None:
    sizes = [int(size) for size in args.sizes.split(",")]
    headings = ["Followers", "Prices", *(f"{size:,}" for size in sizes)]
    if args.judge:
        headings.append(f"KKT on Ipopt, {sizes[-1]:,}")
    lines = []
    for kind in args.kinds.split(","):
        for leader in args.leaders.split(","):
            is_limited = kind == "nonconvex" and not args.all
            wanted = [size for size in sizes if size <= MOST_NONCONVEX or not is_limited]
            files = [written(folder, kind, leader, size, args.summed) for size in wanted]
            cells = [measure([sys.executable, "-c", UNTIL_VERIFIED, nl], args.limit) for nl in files]
            cells += ["not run"] * (len(sizes) - len(wanted))
            if args.judge and "integer" in kind:
                cells.append("does not apply")
            elif args.judge:
                largest = written(folder, kind, leader, sizes[-1], args.summed)
                cells.append(measure([sys.executable, args.judge / "baseline.py", largest, "-AMPL"], PEER_LIMIT))
            lines.append([kind, leader, *cells])
            print(*lines[-1], sep="; ", file=sys.stderr, flush=True)
    print_table(headings, lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sizes", default="10,100,1000")
    parser.add_argument("--kinds", default=",".join(MIXTURES))
    parser.add_argument("--leaders", default=",".join(LEADERS))
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--summed", action="store_true")
    parser.add_argument("--judge", type=Path)
    parser.add_argument("--limit", type=float, default=600, help="seconds for each run of ours")
    parser.add_argument("--keep", type=Path, help="a folder in which the models are kept")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        run(args, folder)


if __name__ == "__main__":
    main()
