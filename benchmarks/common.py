"""Timing and tables for all benchmarks."""

import os
import re
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
IMAGES = ROOT / "docs" / "images"


def sample(name):
    """Return the path of a sample stack, or None where the samples are absent."""
    path = Path(os.environ.get("SPLITPSF_DATA", ROOT.parent / "shared" / "data")) / name
    return path if path.exists() else None


def timed(job):
    """Return the seconds that ``job()`` takes, and its answer."""
    start = time.perf_counter()
    answer = job()
    return time.perf_counter() - start, answer


def best_times(jobs, repeats=3):
    """Return each job's shortest time. The jobs take turns, so a busy spell slows all alike."""
    rounds = [{name: timed(job)[0] for name, job in jobs.items()} for _ in range(repeats)]
    return {name: min(each[name] for each in rounds) for name in jobs}


def publish(name, header, rows, page=PAGE):
    """Print a table, and put it between the page's marks ``<!-- name -->`` and ``<!-- end -->``."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    marks = re.compile(f"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    if marks.search(text):
        page.write_text(marks.sub(lambda m: f"{m[1]}{table}\n{m[2]}", text), encoding="utf-8")


def publish_records(name, records):
    """Publish a table whose rows are dictionaries."""
    header = [key[0].upper() + key[1:] for key in records[0]]
    publish(name, header, [list(record.values()) for record in records])
