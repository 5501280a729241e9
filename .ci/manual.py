"""Follow the manual as a new user would: `python .ci/manual.py [PAGE...]`.

Builds a wheel and installs it in an empty environment. For each page, in an empty folder, it runs
the `$ cellrig` lines of the console blocks, checks the plan blocks, parses the TOML blocks and
follows the links.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SCRIPTS = "Scripts" if os.name == "nt" else "bin"
BLOCK = r"^(?:<!-- add to (\S+) -->\n)?```(\w+)\n(.*?)^```"
DATA = os.environ.get("CELLRIG_DATA")
RECORDS = {
    "cell-analysis.md": {
        "dst.csv": "calce-inr18650-20r/11_05_2015_SP20-2_DST_80SOC.csv",
        "ocv.csv": "calce-inr18650-20r/ocv_c20_25c.clean.csv",
        "fuds.csv": "calce-inr18650-20r/fuds_25c_80soc.clean.csv",
        "capacities.csv": "nasa/B0005_capacity.csv",
    },
}
PARSE_PLAN = (
    "import sys; from profiles import Table, parse_plan; "
    "parse_plan(sys.stdin.read(), 'block', lambda _: Table('current_a', (0, 1, 2), (-1, 1, 0)))"
)


def install(folder: Path) -> Path:
    """The scripts folder of a new environment that holds nothing but the wheel and its needs."""
    venv.create(folder / "environment", with_pip=True)
    pip = [str(folder / "environment" / SCRIPTS / "python"), "-m", "pip", "-q"]
    subprocess.run([*pip, "wheel", "--no-deps", "-w", str(folder), str(ROOT)], check=True)
    subprocess.run([*pip, "install", *map(str, folder.glob("cellrig-*.whl"))], check=True)
    return folder / "environment" / SCRIPTS


def actions(text: str, folder: Path) -> Iterator[tuple[list[str], str]]:
    """Each command with its input. A block after `<!-- add to NAME -->` is added to that file."""
    for name, language, block in re.findall(BLOCK, text, re.MULTILINE | re.DOTALL):
        if name:
            with (folder / name).open("a", encoding="utf-8") as file:
                file.write(block)
        if language == "toml":
            tomllib.loads(block)
        elif language == "plan":
            yield ["python", "-c", PARSE_PLAN], block
        elif language == "console":
            for line in re.findall(r"^\$ (.*)", block.replace("\\\n", ""), re.MULTILINE):
                yield shlex.split(line, comments=True), ""


def broken_links(page: Path, text: str) -> list[str]:
    broken = []
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M) if anchor else []
        anchors = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
        if not path.exists() or (anchor and anchor not in anchors):
            broken.append(f"the link to {target}#{anchor} leads nowhere")
    return broken


def follow(scripts: Path, page: Path) -> list[str]:
    """What goes wrong on one page."""
    text = page.read_text(encoding="utf-8")
    failures = broken_links(page, text)
    count = 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for record, source in RECORDS.get(page.name, {}).items():
            if not DATA:
                print(f"{page.name}: skipped, as CELLRIG_DATA does not name the measured records")
                return failures
            shutil.copyfile(Path(DATA) / source, folder / record)
        environment = os.environ | {"CELLRIG_DB": str(folder / "manual.db")}
        for (program, *arguments), given in actions(text, folder):
            count += 1
            result = subprocess.run(
                [str(scripts / program), *arguments],
                input=given,
                cwd=folder,
                env=environment,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
            )
            if result.returncode:
                what = given or shlex.join([program, *arguments])
                failures.append(f"{what}\nexits {result.returncode}: {result.stderr[-1000:]}")
    print(f"{page.name}: {count} commands and plans, {len(failures)} failures", flush=True)
    return [f"{page.name}: {failure}" for failure in failures]


if __name__ == "__main__":
    pages = [*map(Path, sys.argv[1:])] or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        found = pool.map(partial(follow, install(Path(scratch))), pages)
        sys.exit("\n\n".join(failure for failures in found for failure in failures) or None)
