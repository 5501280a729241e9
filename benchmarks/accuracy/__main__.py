"""Print the tables of docs/accuracy.md. Exits with 1 if a target is missed.

CELLRIG_DATA=folder python -m benchmarks.accuracy
"""

import os
import sys
from pathlib import Path

from benchmarks.accuracy import measured, simulated
from benchmarks.accuracy.common import markdown


def main() -> int:
    """Run every case that can run here, and say which cannot."""
    sections = [simulated.noise(), simulated.warming(), simulated.cold_cycles()]
    folder = os.environ.get("CELLRIG_DATA")
    if folder and Path(folder).is_dir():
        sections += [case(Path(folder)) for case in measured.CASES]
    else:
        print("Skipped the measured records: CELLRIG_DATA names no folder.", file=sys.stderr)
    targets = [target for section in sections for target in section.targets]
    rows = [[*target[:3], "met" if target.met else "**missed**"] for target in targets]
    print(f"## Targets\n\n{markdown(['Case', 'Target', 'Measured', 'Result'], rows)}")
    for section in sections:
        print(f"\n### {section.title}\n\n{section.table}")
    return 0 if all(target.met for target in targets) else 1


if __name__ == "__main__":
    sys.exit(main())
