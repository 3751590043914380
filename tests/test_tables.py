"""Tables as people, Windows and spreadsheets save them."""

import bz2
import datetime as dt
import gzip
import io
import zipfile
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from distpc import DataError, DistpcError
from distpc.config import Data
from distpc.read.tables.rows import Rows, Style
from distpc.read.tables.schemas import Schema
from distpc.read.tables.table import Table

SCHEMA = Schema("trips", ("card", "origin", "tap_in", "fare"), ("date",))
ROWS = [
    ("007", "Châtelet", dt.datetime(2025, 3, 4, 7, 5), 1.5),
    ("7", "NA", dt.datetime(2025, 3, 14, 13, 0, 9), 1250.0),
    ("null", "Gare, Nord", dt.datetime(2025, 3, 4, 0, 30), 0.25),
]


def text(
    separator=",", stamp="%Y-%m-%d %H:%M:%S", point=".", header="card,origin,tap_in,fare", pad=""
):
    rows = [(c, f'"{o}"', f"{t:{stamp}}", str(f).replace(".", point)) for c, o, t, f in ROWS]
    return "".join(f"{pad}{separator}{pad}".join(row) + "\n" for row in [header.split(","), *rows])


def read(tmp_path, content, block_bytes=1 << 20, timezone=None, **options):
    (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
    data = Data(trips={"path": tmp_path / "t", **options}, timezone=timezone)

    def typed(table):
        return [
            row
            for rows in table.pieces()
            for row in zip(
                rows.text("card").to_pylist(),
                rows.text("origin").to_pylist(),
                table.style.clock.local(rows.times("tap_in").seconds)
                .astype("datetime64[s]")
                .tolist(),
                rows.numbers("fare").tolist(),
                strict=True,
            )
        ]

    return Table.open(SCHEMA, data, block_bytes=block_bytes).read(typed)


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet("data")
    for row in (["March"], [], ["Card", "Origin", "Tap in", "Fare"], *ROWS):
        sheet.append(row)
    sheet["A4"], sheet["A4"].number_format = 7, "000"
    book.save(buffer)
    return buffer.getvalue()


def claiming(cells):
    """A workbook that understates its size, as some exporters' do."""
    with zipfile.ZipFile(io.BytesIO(workbook())) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    sheet = "xl/worksheets/sheet2.xml"
    assert b'ref="A1:D6"' in parts[sheet]
    return zipped(parts | {sheet: parts[sheet].replace(b"A1:D6", cells.encode())})


STAMPS = (
    *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S", "%Y/%m/%d %H:%M:%S.000"),
    *("%Y-%m-%dT%H:%M:%S+08:00", "%d-%b-%Y %H:%M:%S", "%Y%m%d%H%M%S", "%Y年%m月%d日 %H:%M:%S"),
)
FORMS = {
    "clean": text(),
    **{
        name: text().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "no last line end": text().rstrip(),
    "semicolons and decimal commas": text(";", point=","),
    "tabs": text("\t"),
    "spaces": text(pad=" "),
    "sep line": "sep=;\n" + text(";"),
    "title": "Trips of March, 2025\n\n" + text(),
    "blank rows": text().replace("\n", "\n\n,,,\n  \n"),
    "header case": text(header="CARD, Origin ,Tap In,Fare"),
    "trailing separator": text().replace("\n", ",\n"),
    "thousands": text().replace("1250.0", '"1,250.0"'),
    "full-width digits": text().replace("1250", "\uff11\uff12\uff15\uff10"),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "zip": zipped({"export/t.csv": text(), "__MACOSX/._t.csv": "junk"}),
    "xlsx": workbook(),
    **{f"xlsx that claims {cells}": claiming(cells) for cells in ("A1", "A1:D5")},
    "parquet": pd.DataFrame(ROWS, columns=SCHEMA.required).to_parquet(),
    **{stamp: text(stamp=stamp) for stamp in STAMPS},
}


@pytest.mark.parametrize("block_bytes", [7, 1 << 20])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_rows(tmp_path, form, block_bytes):
    assert read(tmp_path, FORMS[form], block_bytes) == ROWS


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", "复兴门 南礼士路 木樨地"),
        ("cp932", "新宿三丁目 銀座 表参道"),
        ("cp1251", "Арбатская Киевская Сокольники"),
        ("cp1250", "Příkop Anděl"),
    ],
)
def test_a_code_page_can_be_named(tmp_path, encoding, names):
    content = "card,origin,tap_in,fare\n" + "".join(f"1,{name},8:00,1\n" for name in names.split())
    found = read(tmp_path, content.encode(encoding), encoding=encoding)
    assert [row[1] for row in found] == names.split()


def test_epoch_times_offsets_and_a_date_column(tmp_path):
    header, when = "card,origin,fare,tap_in,date\n", dt.datetime(2025, 3, 9, 3, 30)
    for value in ("1741505400,", "1741505400000,", "2025-03-09T07:30:00Z,", "3:30,20250309"):
        assert read(tmp_path, f"{header}1,a,1,{value}\n", timezone="America/New_York")[0][2] == when
    joined = read(
        tmp_path, "card,origin,fare,d,t\n1,a,1,9 Mar 2025,3:30\n", columns={"tap_in": ["d", "t"]}
    )
    assert joined[0][2] == when


def test_an_ambiguous_date_needs_time_format(tmp_path):
    content = "card,origin,fare,tap_in\n1,a,1,03/04/2025 07:00\n"
    with pytest.raises(
        DataError, match=r"'03/04/2025' can be read day first.*data\.trips\.time_format"
    ):
        read(tmp_path, content)
    assert read(tmp_path, content, time_format="%d/%m/%Y %H:%M")[0][2].month == 4


@pytest.mark.parametrize("block_bytes", [7, 1 << 20])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("4711,a,2025-02-30 08:00,1", "line 7, column tap_in: '2025-02-30 08:00'"),
        ("4711,a,2025-02-03 08:00,cheap", "line 7, column fare: 'cheap' is not a number"),
        ("4711,a,2025-02-03 08:00,inf", "line 7, column fare: 'inf' is not a number"),
        ("4711,a,2025-02-03 08:00,1,2", "line 7: 5 fields, but the header has 4"),
        ('4711,"a,2025-02-03 08:00,1', "line 7: a quote is not closed"),
        (f"4711,{'a' * 10_001},2025-02-03 08:00,1", "line 7, column origin.*over the limit"),
    ],
    ids=range(6),
)
def test_a_bad_value_is_placed_and_no_card_is_shown(tmp_path, row, message, block_bytes):
    with pytest.raises(DataError, match=message) as caught:
        read(tmp_path, f"Title\n{text()}\n{row}\n1,b,2025-02-03 08:00,1\n", block_bytes)
    assert "4711" not in str(caught.value).replace(str(tmp_path), "")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("4711001,a,8:00,1\n", "has no header row"),
        ("card,origin,fare,tap_in\n1,a,1,1741505400\n", "Set data.timezone"),
        (
            "card,origin,fare,tap_in\n1,a,1,2025-03-01 8:00+01\n1,a,1,2025-04-01 8:00+02\n",
            "Set data.timezone",
        ),
        ('card,origin,fare,tap_in\n1,a,"1,250",8:00\n', "may be a fraction or thousands"),
        ("card,Card,origin,fare,tap_in\n", "two columns are called 'card'"),
        (gzip.compress(text().encode())[:-20], "cut short"),
    ],
    ids=range(7),
)
def test_what_cannot_be_settled_is_refused(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, content)


def test_a_byte_that_is_not_of_the_encoding_is_placed(tmp_path):
    with pytest.raises(DataError, match="line 5: not utf-8"):
        read(tmp_path, text().encode() + b"1,\xff,8:00,1\n", encoding="utf-8")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "gbk"])
def test_the_encoding_of_a_long_file_is_found_wherever_its_sample_ends(
    tmp_path, monkeypatch, encoding
):
    names = [
        "复兴门",
        "南礼士路",
        "木樨地",
        "军事博物馆",
        "公主坟",
        "万寿路",
        "五棵松",
        "天安门东",
        "王府井",
        "建国门",
    ] * 20
    content = "origin,card,tap_in,fare\n" + "".join(f"{name},1,8:00,1\n" for name in names)
    for size in range(2000, 2040, 2):
        monkeypatch.setattr("distpc.read.tables.delimited.SAMPLE_BYTES", size)
        assert [row[1] for row in read(tmp_path, content.encode(encoding))] == names


def damaged(content, seed):
    """A few bytes changed, dropped or repeated, or the end cut off."""
    rng, content = np.random.default_rng(seed), bytearray(content)
    for _ in range(rng.integers(1, 5)):
        at, size = rng.integers(len(content) + 1), rng.integers(1, 9)
        noise = bytes(rng.choice([*b'\0\xff\n\r",;:-/ 09[{&*'], size).tolist())
        content[at : at + [size, size, 0, len(content)][rng.integers(4)]] = noise[
            : rng.integers(size + 1)
        ]
    return bytes(content)


@settings(max_examples=400)
@given(st.sampled_from(sorted(FORMS)), st.integers(0, 10**6), st.sampled_from([9, 1 << 20]))
def test_damage_ends_in_rows_or_in_an_error_that_names_the_file(tmp_path, form, seed, block_bytes):
    content = FORMS[form]
    content = damaged(content.encode() if isinstance(content, str) else content, seed)
    rows, message = None, str(tmp_path / "t")
    try:
        rows = read(tmp_path, content, block_bytes)
    except DistpcError as error:
        message = str(error)
    assert str(tmp_path / "t") in message
    if content.startswith((b"PK", b"BZh", b"\x1f\x8b")):  # these have checksums
        assert rows in (None, ROWS)


@settings(max_examples=300)
@given(st.integers(0, 10**6), st.sampled_from([9, 1 << 20]))
@example(seed=127908, block_bytes=9)  # a carriage return, and then a quote that is not closed
def test_damage_to_one_line_never_costs_or_changes_another(tmp_path, seed, block_bytes):
    lines = text().replace("â", "a").encode().splitlines(keepends=True)
    lines[2] = damaged(lines[2].rstrip(), seed) + b"\n"
    with suppress(DataError):
        first, *between, last = read(tmp_path, b"".join(lines), block_bytes)
        assert (first[::2], last) == (ROWS[0][::2], ROWS[2])
        assert between or not lines[2].strip(b', "\0\r\n')


def test_negatives_as_accountants_write_them():
    rows = Rows({"fare": pa.array(["(1.5)", "2.5-", "-3", "4"])}, str, Style())
    assert rows.numbers("fare").tolist() == [-1.5, -2.5, -3, 4]
