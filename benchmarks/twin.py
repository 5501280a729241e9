"""A twin fitted on CALCE's DST record plays the FUDS record's current on the simulated rig.

Run as `python -m benchmarks.twin`, with CELLRIG_DATA naming the folder of measured records.
Every step is a real command in a process of its own.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from rig.analysis.source import open_source

SCORED_S = 9000
TARGET_MV = 12
# Both dynamic records start this far below full.
REMOVED_AH = 0.4
RECORDS = {
    "calce-inr18650-20r": {
        "dst_25c_80soc": "INR18650-20R (NMC), DST at 25 °C",
        "dst_0c_80soc": "The same at 0 °C",
    },
    "panasonic-18650pf": {
        "hppc_25c": "Panasonic 18650PF (NCA), pulses at 25 °C",
        "udds_0c": "The same, UDDS at 0 °C and 10 Hz",
    },
    "a123-26650": {
        "udds_dyn_25c": "A123 26650 (LFP), UDDS at 25 °C",
        "udds_dyn_5c": "The same at 5 °C",
    },
}
LIMITS = """
[limits]
min_voltage_v = 2.5
max_voltage_v = 4.2
max_charge_current_a = 4.0
max_discharge_current_a = 7.0
min_temperature_c = 0
max_temperature_c = 55
"""


def cellrig(folder: Path, *arguments: object) -> dict:
    """Run a command in `folder`, and return its JSON."""
    command = [sys.executable, "-m", "rig", *map(str, arguments), "--db", "twin.db", "--json"]
    done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", check=False)
    if done.returncode:
        sys.exit(f"cellrig {arguments[0]} ended with status {done.returncode}:\n{done.stderr}")
    return json.loads(done.stdout)


def fuds_error_mv(folder: Path, soc0: float) -> float:
    """Play `fuds.csv` on `twin.toml`, and compare the voltages at the measured times."""
    plan = f'Play "fuds.csv" as recorded for {SCORED_S} s\n'
    (folder / "fuds.plan").write_text(plan, encoding="utf-8")
    options = ["--sim", "--cell", "twin.toml", "--soc0", soc0, "--estimator", "none"]
    cellrig(folder, "run", "fuds.plan", *options)
    cellrig(folder, "export", "last", "-o", "twin.bdf.csv")
    measured, played = (open_source(folder / name).load() for name in ("fuds.csv", "twin.bdf.csv"))
    error_v = np.interp(measured.time_s, played.time_s, played.voltage_v) - measured.voltage_v
    return 1e3 * float(np.sqrt(np.mean(error_v[measured.time_s <= SCORED_S] ** 2)))


def print_twins(records: Path, folder: Path) -> None:
    """The path of the manual, with the fit made in two ways."""
    print(f"| Fitted on | RMS error on FUDS (mV) | Target: {TARGET_MV} mV |\n|---|---|---|")
    shutil.copy(records / "fuds_25c_80soc.clean.csv", folder / "fuds.csv")
    cellrig(folder, "import", records / "11_05_2015_SP20-2_DST_80SOC.csv")
    slow = cellrig(folder, "ocv", records / "ocv_c20_25c.clean.csv", "-o", "cell.toml")
    with (folder / "cell.toml").open("a", encoding="utf-8") as file:
        file.write(LIMITS)
    soc0 = round(1 - REMOVED_AH / slow["capacity_ah"], 3)
    cases = {
        "The DST alone, with `--soc0`": [records / "dst_25c_80soc.clean.csv", "--soc0", soc0],
        "The imported Arbin session": [1],
    }
    for label, source in cases.items():
        cellrig(folder, "fit", *source, "--cell", "cell.toml", "-o", "twin.toml")
        error_mv = fuds_error_mv(folder, soc0)
        print(f"| {label} | {error_mv:.1f} | {'met' if error_mv <= TARGET_MV else '**missed**'} |")
    cellrig(folder, "report", 1, "--cell", "twin.toml", "-o", "report.html")


def print_fits(data: Path, folder: Path) -> None:
    """How well each fit, made with no options, follows its own record."""
    print("| Record | Method | SOC | Median R0 (mΩ) | RMS error (mV) | 95 % within (mV) |")
    print("|---|---|---|---|---|---|")
    for cell, records in RECORDS.items():
        cellrig(folder, "ocv", *(data / cell).glob("ocv_*.csv"), "-o", f"{cell}.toml")
        for name, label in records.items():
            fit = cellrig(folder, "fit", data / cell / f"{name}.clean.csv", "-o", f"{cell}.toml")
            (low, high), r0_ohm = fit["soc_range"], np.median(fit["model"]["r0_ohm"])
            print(
                f"| {label} | `{fit['method']}` | {low:.2f} to {high:.2f} | {1e3 * r0_ohm:.1f} "
                f"| {1e3 * fit['rms_error_v']:.1f} | {1e3 * fit['p95_error_v']:.1f} |"
            )


def main(data: Path) -> None:
    """Print both tables."""
    with tempfile.TemporaryDirectory() as folder:
        print_twins(data / "calce-inr18650-20r", Path(folder))
        print()
        print_fits(data, Path(folder))


if __name__ == "__main__":
    data_folder = os.environ.get("CELLRIG_DATA", "")
    if data_folder and Path(data_folder).is_dir():
        main(Path(data_folder).resolve())
    else:
        print("Skipped: CELLRIG_DATA does not name the folder of measured records.")
