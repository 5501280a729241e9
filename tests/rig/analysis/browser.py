"""Running a script on a page in headless Chromium, which can reach no host."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1200,900",
    "--virtual-time-budget=20000",
    "--enable-logging=stderr",
    "--dump-dom",
]


def inspect(page, script):
    """What the body of an async function returns once the plots are drawn, and the console."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if not chromium:
        pytest.skip("chromium is not on PATH")
    probe = f"""<script>drawn.then(async () => {{ {script} }}).then((result) => {{
        document.body.textContent = "RESULT" + JSON.stringify(result) + "END"; }})</script>"""
    probed = page.with_name("probed.html")
    probed.write_text(page.read_text("utf-8") + probe, encoding="utf-8")
    flags = [*_FLAGS, "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={page}.profile"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    done = subprocess.run(
        [chromium, *flags, probed.as_uri()], capture_output=True, encoding="utf-8", check=True
    )
    console = [line for line in done.stderr.splitlines() if ":CONSOLE" in line]
    result = re.search("<body>RESULT(.*)END</body>", done.stdout)
    assert result, console
    return json.loads(html.unescape(result[1])), console
