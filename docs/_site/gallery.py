"""The gallery: each script in ``examples`` is run, and shown with the picture that it saves."""

import ast
import subprocess
import sys
from pathlib import Path

from pages import write_page
from sphinx.application import Sphinx

_INDEX = """\
# Gallery

Each of these scripts is in `examples/`, and runs with the `examples` extra and no download. Those
that use deepinv also need its extra.

{entries}

```{{toctree}}
:hidden:

{names}
```
"""

_ENTRY = """\
## {title}

{summary} [See the code]({name}.md).

![{summary}]({name}.png)
"""

_PAGE = """\
# {title}

{summary}

![{summary}]({name}.png)

```{{literalinclude}} ../../examples/{name}.py
:lines: 3-
```
"""


def _write_gallery(app: Sphinx) -> None:
    folder = Path(app.srcdir) / "gallery"
    scripts = sorted((folder.parents[1] / "examples").glob("[a-z]*.py"))
    entries = []
    for script in scripts:
        words = {
            "name": script.stem,
            "title": script.stem.replace("_", " ").capitalize().replace("mri", "MRI"),
            "summary": ast.get_docstring(ast.parse(script.read_text(encoding="utf-8"))),
        }
        write_page(folder / f"{script.stem}.md", _PAGE.format(**words))
        entries.append(_ENTRY.format(**words))
        picture = folder / f"{script.stem}.png"
        if not picture.exists() or picture.stat().st_mtime < script.stat().st_mtime:
            subprocess.run([sys.executable, script], cwd=folder, check=True)
    names = "\n".join(script.stem for script in scripts)
    write_page(folder / "index.md", _INDEX.format(entries="\n".join(entries), names=names))


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_gallery)
