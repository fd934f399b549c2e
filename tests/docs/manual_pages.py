"""Reads the manual's pages, and follows their examples as a reader would."""

import os
import re
import shlex
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

from helpers import CHECKOUT, run_cli

DOCS = CHECKOUT / "docs"
PAGES = [CHECKOUT / "README.md", *sorted(DOCS.rglob("*.md"))]
_CODE_BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.DOTALL | re.MULTILINE)


@dataclass
class Session:
    """What following a page leaves: Python's variables, and the last command's output."""

    variables: dict = field(default_factory=dict)
    output: str = ""


def page_id(page):
    return page.relative_to(CHECKOUT).as_posix().removeprefix("docs/").removesuffix(".md")


def code_blocks(page):
    """Return the language, the title and the text of each code block."""
    return _CODE_BLOCK.findall(page.read_text(encoding="utf-8"))


def prose(page):
    return _CODE_BLOCK.sub("", page.read_text(encoding="utf-8"))


def follow(page):
    """Save the page's files, and run its commands and its Python, in the working folder."""
    session = Session()
    for language, title, text in code_blocks(page):
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, str(page), "exec"), session.variables)
        elif language == "console":
            for command in re.findall(r"^\$ (.*)", text.replace("\\\n", " "), re.MULTILINE):
                session.output = _run(shlex.split(command, comments=True))
    return session


def _run(words):
    if words[0] == "cd":
        os.chdir(words[1])
        return ""
    if words[0] == "reprolab":  # in this process, which has already imported the libraries
        outcome = run_cli(Path.cwd(), *words[1:])
        status, out, err = outcome.status, outcome.out, outcome.err
    else:
        process = subprocess.run(words, capture_output=True, text=True)
        status, out, err = process.returncode, process.stdout, process.stderr
    assert status == 0, f"{shlex.join(words)}\n{out}\n{err}"
    return out
