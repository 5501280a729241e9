"""A twin fitted on CALCE's DST record plays the FUDS record's current on the simulated rig.

Run as `python benchmarks/twin.py`, with CELLRIG_DATA naming the folder of measured records.
Every step is a real command in a process of its own.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SCORED_S = 9000
TARGET_MV = 12
# Both dynamic records start this far below full.
REMOVED_AH = 0.4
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


def error_mv(folder: Path, fuds: np.ndarray, soc0: float) -> float:
    """Play FUDS on `twin.toml`, and compare each measured row with the sample just before it."""
    time_s, current_a, voltage_v = fuds.T
    # A record's row ends the interval of its current, and a profile's row starts it.
    profile = np.column_stack([time_s[:-1], current_a[1:]])[np.diff(time_s) > 0]
    np.savetxt(folder / "fuds.csv", profile, "%.5f", ",", header="time_s,current_a", comments="")
    plan = f'Sample every 0.25 s\nPlay "fuds.csv" for {SCORED_S} s\n'
    (folder / "fuds.plan").write_text(plan, encoding="utf-8")
    options = ["--sim", "--cell", "twin.toml", "--soc0", soc0, "--estimator", "none"]
    cellrig(folder, "run", "fuds.plan", *options)
    cellrig(folder, "export", "last", "-o", "twin.bdf.csv")
    played = np.genfromtxt(folder / "twin.bdf.csv", delimiter=",", names=True)
    scored = time_s <= SCORED_S
    latest = np.searchsorted(played["Test_Time__s"], time_s[scored], side="right") - 1
    return 1e3 * float(np.sqrt(np.mean((played["Voltage__V"][latest] - voltage_v[scored]) ** 2)))


def main(data: Path) -> None:
    """Print the table."""
    records = data.resolve() / "calce-inr18650-20r"
    fuds = np.loadtxt(records / "fuds_25c_80soc.clean.csv", delimiter=",", skiprows=1)
    print(f"| Fitted on | Fit's own RMS (mV) | FUDS RMS (mV) | Target: {TARGET_MV} mV |")
    print("|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cellrig(folder, "import", records / "11_05_2015_SP20-2_DST_80SOC.csv")
        slow = cellrig(folder, "ocv", records / "ocv_c20_25c.clean.csv", "-o", "cell.toml")
        with (folder / "cell.toml").open("a", encoding="utf-8") as file:
            file.write(LIMITS)
        soc0 = round(1 - REMOVED_AH / slow["capacity_ah"], 4)
        cases = {
            "The DST alone, with `--soc0`": [records / "dst_25c_80soc.clean.csv", "--soc0", soc0],
            "The imported Arbin session, with no options": [1],
        }
        for label, source in cases.items():
            fit = cellrig(folder, "fit", *source, "--cell", "cell.toml", "-o", "twin.toml")
            found_mv = error_mv(folder, fuds, soc0)
            verdict = "met" if found_mv <= TARGET_MV else "**missed**"
            print(f"| {label} | {1e3 * fit['rms_error_v']:.1f} | {found_mv:.1f} | {verdict} |")


if __name__ == "__main__":
    data_folder = os.environ.get("CELLRIG_DATA", "")
    if data_folder and Path(data_folder).is_dir():
        main(Path(data_folder))
    else:
        print("Skipped: CELLRIG_DATA does not name the folder of measured records.")
