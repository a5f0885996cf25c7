"""Pages that the build writes for itself."""

from pathlib import Path


def write_page(path: Path, text: str) -> None:
    """One that has not changed keeps its date, so that Sphinx need not read it again."""
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")
