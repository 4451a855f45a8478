"""Build the site. Any warning, such as one of a broken link, fails the build.

python -m docs.builder [FOLDER]
"""

import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

from docs.builder.names import undocumented
from docs.builder.sources import ROOT, write_sources


def main(folder):
    if missing := undocumented():
        raise SystemExit(f"these public names have no docstring: {', '.join(missing)}")
    if folder.exists() and any(folder.iterdir()) and not (folder / "searchindex.js").exists():
        raise SystemExit(f"{folder} holds something else than the site: name another folder")
    with tempfile.TemporaryDirectory() as name:
        sources, site, trees = (Path(name) / part for part in ("sources", "site", "trees"))
        write_sources(sources)
        options = ["-q", "--fail-on-warning", "-d", trees, "-c", Path(__file__).parent]
        if build_main([*map(str, (*options, sources, site))]):
            raise SystemExit("the site was not built")
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(site, folder)
    print(f"Open {folder / 'index.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "out" / "site")
