"""The manual's commands run, and its reference pages are complete."""

import re
import shlex

from pydantic import BaseModel

from distpc import Config
from distpc.inputs.tally import REASONS, TAP_REASONS
from tests.helpers import ROOT, command


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def test_the_first_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(re.findall(r"```sh\n(.*?)```", page("first-run"), re.S)).splitlines():
        (program, *arguments), *target = (shlex.split(part) for part in line.split(" > "))
        output = arguments[0]
        if program != "echo":
            result = command(*arguments)
            assert result.returncode == 0, (line, result.stderr)
            output = result.stdout
        for (name,) in target:
            (tmp_path / name).write_text(output)
    assert (tmp_path / "simple/results.json").exists()


def test_every_key_reason_and_warning_is_documented():
    text = page("config") + page("inputs")
    for field in Config.model_fields.values():
        section = next(
            c
            for c in (field.annotation, *getattr(field.annotation, "__args__", ()))
            if isinstance(c, type)
        )
        assert issubclass(section, BaseModel)
        assert [key for key in section.model_fields if not re.search(rf"[`.]{key}`", text)] == []
    assert [reason for reason in REASONS | TAP_REASONS if f"`{reason}`" not in text] == []
    source = "".join(file.read_text() for file in (ROOT / "distpc").rglob("*.py"))
    codes = set(re.findall(r'Notice\(\s*"(\w+)"', source)) - {
        "disconnected"
    }  # only `check` says that
    assert [code for code in codes if f"`{code}`" not in page("results")] == []


def test_links_lead_somewhere():
    for file in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", file.read_text()):
            headings = re.findall(
                r"(?m)^#+ (.*)", (file.parent / path if path else file).read_text()
            )
            assert anchor in [
                "",
                *(re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings),
            ]
