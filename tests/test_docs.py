"""The manual's commands run, and its reference pages are complete."""

import re
import shlex
import tomllib

import typer
import yaml

import distpc
from distpc import cli
from distpc.config.reference import reference
from distpc.data.tally import REASONS, TAP_REASONS
from distpc.read.config_file import load_scenario
from docs import make_reference
from tests.helpers import ROOT, command
from validation.pages import rewritten_pages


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
    assert (tmp_path / "works/report.html").exists()


def test_every_command_in_the_manual_parses():
    """Also those that need data or a cluster which the tests do not have."""
    text = "".join(file.read_text() for file in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")])
    lines = re.findall(r"(?m)^distpc ([a-z]+ .*?)(?: [>#].*)?$", "".join(text.split("```")[1::2]))
    assert len(lines) > 10
    for name, *arguments in map(shlex.split, lines):
        typer.main.get_command(cli.app).commands[name].make_context(name, arguments)
    for name in re.findall(r"\b(?:deploy|conf)/[\w./-]*\w", text):
        assert (ROOT / name).exists()


def test_the_scenario_in_the_manual_loads(tmp_path):
    (tmp_path / "s.yaml").write_text(re.search(r"```yaml\n(.*?)```", page("forecasts"), re.S)[1])
    assert len(load_scenario(tmp_path / "s.yaml").changes) == 3


def test_the_page_of_keys_is_made_from_their_descriptions():
    assert page("config").endswith(reference()), "run `make docs`"
    assert [row for row in reference().splitlines() if row.endswith("|  |")] == []


def test_the_python_reference_is_made_from_the_docstrings_and_is_whole():
    assert page("reference") == make_reference.reference(), "run `make docs`"
    assert [row for row in page("reference").splitlines() if row.endswith("`: ")] == []
    text = page("reference") + page("python")
    assert [name for name in distpc.__all__ if not re.search(rf"[`. ]{name}[`\n]", text)] == []


def test_the_architecture_lists_the_layers_that_are_enforced():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    (layers,) = (
        c["layers"] for c in settings["tool"]["importlinter"]["contracts"] if "layers" in c
    )
    rows = re.findall(r"(?m)^\| `(\w+)` \|(.*)", page("architecture"))
    assert ["__main__", *(layer for layer, _ in rows)] == layers
    for layer, job in rows:
        for folder in re.findall(r"`(\w+)/`", job):
            assert (ROOT / "distpc" / layer / folder).is_dir()
    for file in re.findall(r"`(distpc/[\w/]+\.py)`", page("architecture")):
        assert (ROOT / file).exists()


def test_the_shipped_schedules_fix_the_model_for_their_trend():
    files = [*ROOT.glob("conf/*.yaml"), *ROOT.glob("deploy/**/config.yaml")]
    schedules = [file for file in files if "period: last_month" in file.read_text()]
    assert schedules
    for file in schedules:
        model = yaml.safe_load(file.read_text()).get("model", {})
        assert {"classes", "shared", "habit", "effects"} <= model.keys(), file


def test_every_reason_and_warning_is_documented():
    text = page("config") + page("inputs")
    assert [reason for reason in REASONS | TAP_REASONS if f"`{reason}`" not in text] == []
    source = "".join(file.read_text() for file in (ROOT / "distpc").rglob("*.py"))
    codes = set(re.findall(r'Notice\(\s*"(\w+)"', source)) - {
        "disconnected"
    }  # only `check` says that
    pages = "".join(map(page, ("results", "forecasts", "advice", "trends")))
    assert [code for code in codes if f"`{code}`" not in pages] == []


def test_the_published_figures_are_those_of_the_studies():
    for file, text in rewritten_pages().items():
        assert file.read_text() == text, "run `python -m validation --tables-only`"
        assert "<!-- figures:" in text


def test_links_lead_somewhere():
    for file in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", file.read_text()):
            target = file.parent / path if path else file
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(errors="replace"))
            assert anchor in [
                "",
                *(re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings),
            ]
