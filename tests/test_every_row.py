"""Every row of every file, sheet and folder that is named gets read, or is accounted for."""

import os
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import yaml

import distpc
from tests.helpers import codes, command
from tests.s3_server import CLOSED_FOLDER
from tests.test_misreadings import run, trips

DAYS = ["2025-03-03", "2025-03-04", "2025-03-05"]
TIMES = ["tap_in", "tap_out"]


def by_day():
    first = trips(60, card=[f"{4711000 + number}" for number in range(60)])
    return {
        day: first.assign(**{name: first[name] + pd.Timedelta(days=number) for name in TIMES})
        for number, day in enumerate(DAYS)
    }


def undated(table):
    return table.assign(**{name: table[name].dt.strftime("%H:%M:%S") for name in TIMES})


def assert_whole(results):
    assert (results.summary["trips"]["used"], results.summary["days"]) == (180, DAYS)


def workbook(file, sheets, headers=None):
    with pd.ExcelWriter(file) as book:
        for number, (title, table) in enumerate(sheets.items()):
            table.to_excel(book, sheet_name=title, index=False, header=number < (headers or 99))
    return file


@pytest.mark.parametrize(("form", "headers"), [(pd.DataFrame, 3), (pd.DataFrame, 1), (undated, 3)])
def test_a_workbook_with_a_sheet_for_each_day(tmp_path, form, headers):
    sheets = {day: form(table) for day, table in by_day().items()}
    results = run(trips=workbook(tmp_path / "t.xlsx", sheets, headers))
    assert_whole(results)
    assert "not_read" not in codes(results)


def test_other_sheets_are_named_and_sheets_can_be_chosen(tmp_path):
    file = workbook(tmp_path / "t.xlsx", {"Totals": pd.DataFrame({"riders": [180]})} | by_day())
    assert_whole(results := run(trips=file))
    assert "sheet Totals did not look like part of the table" in " ".join(str(results).split())
    assert run(trips={"path": file, "sheets": DAYS[1]}).summary["days"] == DAYS[1:2]
    with pytest.raises(distpc.DataError, match="has no sheet 'March'"):
        run(trips={"path": file, "sheets": "March"})


@pytest.mark.parametrize("by", [["date"], ["origin", "date"]])
@pytest.mark.parametrize("form", ["parquet", "csv", "feather"])
def test_columns_that_arrow_moves_into_the_names_of_folders(tmp_path, form, by):
    table = pd.concat(undated(table).assign(date=day) for day, table in by_day().items())
    table = pa.Table.from_pandas(table, preserve_index=False)
    ds.write_dataset(table, tmp_path, format=form, partitioning=by, partitioning_flavor="hive")
    assert_whole(run(trips=tmp_path))


def folders(root):
    for day, table in by_day().items():
        (root / day).mkdir(parents=True)
        table.to_csv(root / day / "trips.csv", index=False)
    return root


@pytest.mark.parametrize("pattern", ["", "/*/*.csv", "/**/*.csv"])
def test_a_linked_folder_is_read_and_one_that_cannot_be_listed_is_an_error(
    tmp_path, monkeypatch, pattern
):
    root = folders(tmp_path / "afc")
    (root / DAYS[0]).symlink_to((root / DAYS[0]).rename(tmp_path / "archive"))
    assert_whole(run(trips=f"{root}{pattern}"))

    def scandir(path, scan=os.scandir):  # modes do not stop root, as which the tests may run
        if Path(str(path)) == root / DAYS[1]:
            raise PermissionError(13, "Permission denied")
        return scan(path)

    monkeypatch.setattr(os, "scandir", scandir)
    with pytest.raises(distpc.DataError, match=f"{DAYS[1]}.*(cannot be listed|access is refused)"):
        run(trips=f"{root}{pattern}")


def test_so_is_one_under_a_pattern_on_s3(s3, tmp_path):
    s3.mkdir("days")
    s3.put(str(folders(tmp_path / "afc")), "days/afc", recursive=True)
    assert_whole(run(trips="s3://days/afc/*/trips.csv"))
    s3.cp_file(f"days/afc/{DAYS[0]}/trips.csv", f"days/afc/{CLOSED_FOLDER}/trips.csv")
    with pytest.raises(distpc.DistpcError, match=f"{CLOSED_FOLDER}.*access is refused"):
        run(trips="s3://days/afc/*/trips.csv")


def test_a_file_that_may_hold_rows_is_named_if_it_is_passed_over(tmp_path):
    (folders(tmp_path) / "_late.csv").write_text("card\n")
    (tmp_path / "_SUCCESS").touch()
    (message,) = (w["message"] for w in run(trips=tmp_path).warnings if w["code"] == "not_read")
    assert "_late.csv" in message
    assert "_SUCCESS" not in message


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_init_keeps_the_first_trip_of_a_file_with_no_header_out_of_the_config(tmp_path, form):
    table = pd.concat(by_day().values()).assign(origin=[*"ABCD"] * 45, destination=[*"CDAB"] * 45)
    file = tmp_path / f"t.{form}"
    (table.to_csv if form == "csv" else table.to_excel)(file, index=False, header=False)
    guessed = command("init", file).stdout
    assert "4711" not in guessed.replace(str(tmp_path), "")
    assert (
        run(
            "quality.accept=[most_dropped, trains_do_not_fit]", **yaml.safe_load(guessed)["data"]
        ).summary["trips"]["read"]
        == 180
    )


def test_init_does_not_take_utc_for_the_citys_zone(tmp_path):
    table = trips(origin=[*"ABCD"] * 50, destination=[*"CDAB"] * 50)
    epoch = {name: table[name].astype("datetime64[s]").astype(int) for name in TIMES}
    table.assign(**epoch).to_csv(tmp_path / "t.csv", index=False)
    guessed = str(distpc.init(tmp_path / "t.csv"))
    assert "name the city's zone" in guessed
    assert "timezone" not in yaml.safe_load(guessed)["data"]
