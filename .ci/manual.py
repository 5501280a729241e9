"""Follow the manual as a new user would: `python .ci/manual.py [PAGE...]`.

Builds a wheel and installs it in an empty environment. For each page, in an empty folder, it runs
the `$ cellrig` lines of the console blocks, checks the plan blocks, parses the TOML blocks and
follows the links.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import tomllib
import venv
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SCRIPTS = "Scripts" if os.name == "nt" else "bin"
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


def blocks(text: str, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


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
    for block in blocks(text, "toml"):
        tomllib.loads(block)
    jobs = [(["python", "-c", PARSE_PLAN], block) for block in blocks(text, "plan")]
    for block in blocks(text, "console"):
        lines = re.findall(r"^\$ (.*)", block.replace("\\\n", ""), re.MULTILINE)
        jobs += [(shlex.split(line, comments=True), "") for line in lines]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"CELLRIG_DB": str(Path(folder) / "manual.db")}
        for (program, *arguments), given in jobs:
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
    print(f"{page.name}: {len(jobs)} commands and plans, {len(failures)} failures", flush=True)
    return [f"{page.name}: {failure}" for failure in failures]


if __name__ == "__main__":
    pages = [*map(Path, sys.argv[1:])] or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        found = pool.map(partial(follow, install(Path(scratch))), pages)
        sys.exit("\n\n".join(failure for failures in found for failure in failures) or None)
