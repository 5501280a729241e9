"""CPU time and peak memory of `show` and `report`, at a tenth of a month and a month at 1 Hz.

python -m benchmarks.report
"""

import tempfile
from pathlib import Path

from benchmarks.files import MONTH_ROWS, measure, write_record


def main() -> None:
    print("| Command | Samples | CPU s | Peak MB | Page MB |\n|---|---|---|---|---|")
    for rows in (MONTH_ROWS // 10, MONTH_ROWS):
        with tempfile.TemporaryDirectory() as name:
            record, db, page = (Path(name, file) for file in ("record.csv", "a.db", "report.html"))
            write_record(record, rows)
            measure("-m", "rig", "import", record, "--db", db)
            for case, arguments in {
                "show": ("show",),
                "report, no replay": ("report", "-o", page, "--estimator", "none"),
                "report, replaying errls": ("report", "-o", page, "--estimator", "errls"),
            }.items():
                cpu_s, peak_mb = measure("-m", "rig", *arguments, "1", "--db", db)
                size = f"{page.stat().st_size / 1e6:.1f}" if page.exists() else ""
                print(f"| {case} | {rows:,} | {cpu_s:.1f} | {peak_mb:.0f} | {size} |", flush=True)


if __name__ == "__main__":
    main()
