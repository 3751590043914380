"""The pages whose figures are made from validation/results.

A study has `TRIALS`, each a function of a scratch folder, and `tables`, which turns what they
returned into Markdown by name. A page asks for one with <!-- figures: NAME --> and <!-- end -->.
"""

import json
import re
from pathlib import Path

from validation import (
    advice,
    allowance,
    beijing,
    business_case,
    cases,
    crowding,
    intervals,
    journeys,
    line_maps,
    month,
    paper,
    trains,
    trends,
    untidy,
)
from validation.worlds import ROOT

RESULTS = ROOT / "validation/results"
STUDIES = {
    study.__name__.rpartition(".")[2]: study
    for study in (
        month,
        intervals,
        allowance,
        beijing,
        cases,
        untidy,
        journeys,
        line_maps,
        trains,
        business_case,
        trends,
        advice,
        crowding,
        paper,
    )
}
_PAGES = ROOT / "README.md", ROOT / "docs/validation.md"
_BLOCK = re.compile(r"(<!-- figures: ([\w ]+) -->\n).*?(<!-- end -->)", re.S)


def rewritten_pages() -> dict[Path, str]:
    blocks = {}
    for name, study in STUDIES.items():
        blocks |= study.tables(json.loads((RESULTS / f"{name}.json").read_text()))

    def filled(block: re.Match) -> str:
        texts = (blocks[name] for name in block[2].split())
        return "{}\n{}\n\n{}".format(block[1], "\n".join(texts), block[3])

    return {page: _BLOCK.sub(filled, page.read_text()) for page in _PAGES}
