"""MkDocs hooks that turn the plain Markdown files into a site. `mkdocs.yml` names this file."""

import html
import re
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
_LINK = re.compile(r"(?<!!)\[([^\]]+)\]\(([^)#]+)\)")
_HELP = re.compile(r"<!-- (sqp-jax \w+ --help) -->")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    """The README is the home page."""
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text()))
    return files


def on_page_markdown(markdown, page, **_):
    """Name the files that are not on the site in place of linking them, and insert help texts."""
    is_home = page.file.src_uri == "index.md"
    folder = ROOT if is_home else Path(page.file.abs_src_path).parent

    def link(match):
        target = (folder / match[2]).resolve()
        if "://" in match[2] or target.is_relative_to(ROOT / "docs"):
            return match[0]
        return f"{match[1]} (`{target.relative_to(ROOT)}`)"

    def help_text(match):
        command = [sys.executable, "-m", "sqp_jax", *match[1].split()[1:]]
        return f"```text\n{subprocess.check_output(command, text=True)}```"

    markdown = _HELP.sub(help_text, _LINK.sub(link, markdown))
    return markdown.replace("](docs/", "](") if is_home else markdown


def on_page_content(content, **_):
    """Set formulas as MathML, which a browser shows with no script and no network."""

    def mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _FORMULA.sub(mathml, content)
