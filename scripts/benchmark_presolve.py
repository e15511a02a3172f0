"""What presolve costs and what it gains, with each pair of runs back to back so that both see the same machine.

    python scripts/benchmark_presolve.py FOLDER [--plain FOLDER] [--release CHECKOUT] [--limit SECONDS] [--jobs N]

Each .nl file in FOLDER is solved beside a peer. That is presolve=0; or with --release, the code in another checkout;
or with --plain, the model of which the file is a respelling: MODEL.nl there, for MODEL-SPELLING.nl here.
Times are for the whole process. Prints each pair that differs in its code or value, or all with --plain.
"""

import argparse
import math
import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from judging import print_table

ROOT = Path(__file__).parents[1]
SOLVE = """import sys
from bilevel_nl._core.process import single_threaded_blas
single_threaded_blas()
import bilevel_nl
result = bilevel_nl.solve(sys.argv[1], **dict(word.split("=") for word in sys.argv[2:]))
print(result.code, result.leader_objective)"""


class Outcome(NamedTuple):
    code: int
    value: float
    seconds: float


def solve(checkout: Path, path: Path, *options: str) -> Outcome:
    began = time.monotonic()
    command = [sys.executable, "-c", SOLVE, str(path.resolve()), *options]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=checkout, env=environment)
    code, value = done.stdout.split()[-2:]
    return Outcome(int(code), math.nan if value == "None" else float(value), time.monotonic() - began)


def pair(number: int, path: Path, args: argparse.Namespace) -> tuple[Outcome, Outcome]:
    """Ours and the peer's. They take turns to go first."""
    limit = f"timelimit={args.limit}"
    peer = (ROOT, path, limit, "presolve=0")
    if args.release:
        peer = (args.release, path, limit)
    elif args.plain:
        peer = (ROOT, next(args.plain.glob(f"{path.name.partition('-')[0]}.nl*")), limit)
    if number % 2:
        first = solve(*peer)
        return solve(ROOT, path, limit), first
    return solve(ROOT, path, limit), solve(*peer)


def agree(ours: Outcome, peer: Outcome) -> bool:
    both_without_a_point = math.isnan(ours.value) and math.isnan(peer.value)
    same_value = both_without_a_point or math.isclose(ours.value, peer.value, rel_tol=1e-5, abs_tol=1e-5)
    return ours.code == peer.code and same_value


def mean_seconds(seconds: list[float]) -> float:
    """The geometric mean, shifted by a second, as in the other benchmarks."""
    return statistics.geometric_mean([1 + each for each in seconds]) - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plain", type=Path)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--limit", type=float, default=60)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    paths = sorted([*args.folder.glob("*.nl"), *args.folder.glob("*.nl.gz")])
    with ThreadPoolExecutor(args.jobs) as pool:
        pairs = list(pool.map(lambda number: pair(number, paths[number], args), range(len(paths))))

    lines = [
        [
            path.name,
            ours.code,
            f"{ours.value:.8g}",
            f"{ours.seconds:.2f}",
            peer.code,
            f"{peer.value:.8g}",
            f"{peer.seconds:.2f}",
        ]
        for path, (ours, peer) in zip(paths, pairs)
        if args.plain or not agree(ours, peer)
    ]
    print_table(["Problem", "Code", "F", "Seconds", "Peer's code", "Peer's F", "Peer's seconds"], lines)
    mean, peers_mean = (mean_seconds([outcome.seconds for outcome in side]) for side in zip(*pairs))
    ratios = [ours.seconds / peer.seconds for ours, peer in pairs]
    print(f"{len(paths)} problems; mean {mean:.3f} s beside {peers_mean:.3f} s, a ratio of {mean / peers_mean:.3f}")
    print(f"Ratios by problem: median {statistics.median(ratios):.2f}, greatest {max(ratios):.2f}")


if __name__ == "__main__":
    main()
