"""A Flask service under Gunicorn, which closes an idle connection after 2 s: notes.py PORT"""

import os
import sys
from pathlib import Path

from flask import Flask, request

app = Flask(__name__)


@app.get("/secret")
def secret() -> tuple[str, dict[str, str]]:
    return "hunter2", {"x-handler": "secret"}


@app.route("/<path:name>", methods=["GET", "POST"])
def note(name: str) -> tuple[dict[str, str | None], dict[str, str]]:
    return {"name": name, "client": request.headers.get("x-forwarded-for")}, {"x-handler": "note"}


if __name__ == "__main__":
    # Without threads, Gunicorn keeps no connection open.
    flags = ["--bind", f"127.0.0.1:{sys.argv[1]}", "--threads", "4", "--no-control-socket"]
    os.execv(
        sys.executable, [sys.executable, "-B", "-m", "gunicorn", *flags, "--chdir", Path(__file__).parent, "notes:app"]
    )
