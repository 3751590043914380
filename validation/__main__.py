"""Run the studies, keep their results in validation/results, and rewrite the manual's tables.

python -m validation [STUDY ...] [--keep DIR] [--tables-only]

With no study named, all are run, which takes about an hour on two cores. --keep DIR
keeps the worlds and the runs, and uses those that are there: empty it after a change to the code.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from distpc.results.stored import to_json
from validation.pages import RESULTS, STUDIES, rewritten_pages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--tables-only", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study is called {', '.join(unknown)}")
    names = [] if options.tables_only else options.studies or list(STUDIES)
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        folder = (options.keep or Path(scratch)).resolve()
        # Each trial has a folder of its own, as two may simulate the same world at once.
        started = {
            name: {
                key: pool.submit(trial, folder / f"{name}-{number}")
                for number, (key, trial) in enumerate(STUDIES[name].TRIALS.items())
            }
            for name in names
        }
        for name, trials in started.items():
            found = {key: trial.result() for key, trial in trials.items()}
            (RESULTS / f"{name}.json").write_text(to_json(found))
            print(f"{name}: {len(found)} trials", flush=True)
    for page, text in rewritten_pages().items():
        page.write_text(text)


if __name__ == "__main__":
    main()
