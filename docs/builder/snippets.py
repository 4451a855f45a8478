"""Run the snippets of a page, which share a namespace and the current folder."""

import re
import shlex

from splitpsf.cli import main

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_snippets(page):
    """Run a page's Python and its ``splitpsf`` commands, and return the namespace."""
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            words = shlex.split(line, comments=True)
            if words[:1] == ["splitpsf"] and _status(words[1:]) != 0:
                raise RuntimeError(f"{page.name}: {line} failed")
    return namespace


def _status(words):
    try:
        main(words)
    except SystemExit as stop:
        return stop.code
    return None
