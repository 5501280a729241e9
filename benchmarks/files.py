"""CPU time and peak memory of import, export and streaming, at a tenth of a month and a month.

Run as `python benchmarks/files.py [ROWS]`. Each case has a process of its own.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

MONTH_ROWS = 2_600_000
STREAM = (
    "import sys; from rig.analysis.source import open_source; "
    "print(sum(len(chunk.time_s) for chunk in open_source(*sys.argv[1:]).chunks()))"
)


def write_record(path: Path, rows: int) -> None:
    """Hour-long charges and discharges at 1 Hz, with noise in every column."""
    random = np.random.default_rng(0)
    with path.open("w", encoding="utf-8") as file:
        file.write("time_s,current_a,voltage_v,temperature_c\n")
        for start in range(0, rows, 100_000):
            time_s = np.arange(start, min(start + 100_000, rows))
            current_a = np.where(time_s // 3600 % 2, -2.0, 2.0)
            voltage_v = 4.1 - np.abs(time_s % 7200 / 3600 - 1) + 0.03 * current_a
            table = np.column_stack([time_s, current_a, voltage_v, np.full(len(time_s), 25.0)])
            table[:, 1:] += random.normal(0, [2e-4, 1e-4, 0.02], (len(time_s), 3))
            np.savetxt(file, table, fmt="%d,%.5f,%.5f,%.2f")


def measure(*arguments: object) -> tuple[float, float]:
    """Seconds of CPU and peak megabytes of `python ARGUMENTS`."""
    process = psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    cpu_s = peak_mb = 0.0
    while process.poll() is None:
        try:
            cpu_s = sum(process.cpu_times()[:2])
            peak_mb = max(peak_mb, process.memory_info().rss / 1e6)
        except psutil.NoSuchProcess:
            break
        time.sleep(0.02)
    if process.wait():
        raise SystemExit(f"{arguments} failed")
    return cpu_s, peak_mb


def main() -> None:
    most = int(sys.argv[1]) if len(sys.argv) > 1 else MONTH_ROWS
    print("| Case | Rows | CPU s | Peak MB |\n|---|---|---|---|")
    for rows in (most // 10, most):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            plain, db = folder / "record.csv", folder / "a.db"
            csv, parquet = folder / "out.bdf.csv", folder / "out.bdf.parquet"
            write_record(plain, rows)
            cases = {
                "Import four columns": ("-m", "rig", "import", plain, "--db", db),
                "Export CSV": ("-m", "rig", "export", "1", "-o", csv, "--db", db),
                "Export Parquet": ("-m", "rig", "export", "1", "-o", parquet, "--db", db),
                "Import that CSV": ("-m", "rig", "import", csv, "--db", folder / "b.db"),
                "Import that Parquet": ("-m", "rig", "import", parquet, "--db", folder / "c.db"),
                "Stream four columns as a SOURCE": ("-c", STREAM, plain),
                "Stream the session as a SOURCE": ("-c", STREAM, "1", db),
            }
            for case, arguments in cases.items():
                cpu_s, peak_mb = measure(*arguments)
                print(f"| {case} | {rows:,} | {cpu_s:.1f} | {peak_mb:.0f} |", flush=True)


if __name__ == "__main__":
    main()
