"""A stray cell far from a workbook's table costs no memory. Each file is written here, from its format's records."""

import io
import json
import re
import struct
import subprocess
import sys
import zipfile

import pytest
import xlsxwriter

from jaxsir.market.tables.sources import read_grids

ROWS = [["strike", "expiry", "type", "quantity"], ["100", "0.5", "call", "2"]]
CELLS = {(i, j): text for i, row in enumerate(ROWS) for j, text in enumerate(row)}
READER = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
from jaxsir.market.books.one_underlying import read_options
from jaxsir.market.chains.settings import ReaderSettings

found = {}
for path in sys.argv[1:]:
    try:
        found[path] = read_options(path, None, ReaderSettings.of(None, None, None, None, None)).terms.rows()
    except ValueError as error:
        found[path] = str(error)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([found, 1024 * int(peak.split()[1])]))
"""


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for path, content in members.items():
            archive.writestr(path, content)
    return file.getvalue()


def xlsx(cells, change=lambda xml: xml):
    with xlsxwriter.Workbook(file := io.BytesIO(), {"constant_memory": True}) as book:
        page = book.add_worksheet()
        for (i, j), text in cells.items():
            page.write(i, j, text)
    with zipfile.ZipFile(file) as archive:
        members = {path: archive.read(path).decode() for path in archive.namelist()}
    return zipped(members | {(path := "xl/worksheets/sheet1.xml"): change(members[path])})


def ods(far):
    """`far` is the rows that follow the table."""
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in ROWS)
    spaces = " ".join(f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text"))
    content = (
        f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="Book">'
        f"{rows}{far.format(x=cell.format('x'))}</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def xlsb(cells, claimed=(1, 3)):
    def record(kind, body=b""):
        return (bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])) + bytes([len(body)]) + body

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    sheet = record(129) + record(148, struct.pack("<4I", 0, claimed[0], 0, claimed[1])) + record(145)
    for (i, j), text in cells.items():
        sheet += record(0, struct.pack("<I13x", i)) + record(6, struct.pack("<I4x", j) + wide(text))
    book = record(156, struct.pack("<2I", 0, 1) + wide("rId1") + wide("Book")) + record(144) + record(132)
    links = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": links.format("rId1", kinds + "officeDocument", "xl/workbook.bin"),
            "xl/workbook.bin": book,
            "xl/_rels/workbook.bin.rels": links.format("rId1", kinds + "worksheet", "worksheets/sheet1.bin"),
            "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
        }
    )


def xls(cells, claimed=(2, 4)):
    def record(kind, body=b""):
        return struct.pack("<2H", kind, len(body)) + body

    def book(offset):
        sheet = record(0x85, struct.pack("<IH2B", offset, 0, 4, 0) + b"Book")
        return record(0x809, struct.pack("<2H12x", 0x600, 5)) + sheet + record(0x0A)

    stream = book(len(book(0))) + record(0x809, struct.pack("<2H12x", 0x600, 16))
    stream += record(0x200, struct.pack("<2I3H", 0, claimed[0], 0, claimed[1], 0))
    for (i, j), text in cells.items():
        stream += record(0x204, struct.pack("<4HB", i, j, 0, len(text), 0) + text.encode())
    # The sectors hold the table of sectors, the directory, and then the stream.
    end, free = 0xFFFFFFFE, 0xFFFFFFFF
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<118I", 0, 1, 1, 0, 4096, end, 0, end, 0, 0, *[free] * 108)
    table = struct.pack("<128I", 0xFFFFFFFD, end, *range(3, 10), end, *[free] * 118)
    directory = b"".join(
        struct.pack("<64sH2B3I36x2I4x", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, free, free, *rest)
        for name, kind, *rest in [("Root Entry", 5, 1, end, 0), ("Workbook", 2, free, 2, 4096)]
    )
    return header + table + directory.ljust(512, b"\0") + (stream + record(0x0A)).ljust(4096, b"\0")


EMPTY_CELLS = '<table:table-cell table:number-columns-repeated="16383"/>'
EMPTY_ROWS = f'<table:table-row table:number-rows-repeated="1048573">{EMPTY_CELLS}</table:table-row>'
CORNER = {(1048575, 16383): "x"}


def read_files():
    return {
        "corner.xlsx": xlsx(CELLS | CORNER),
        "az.xlsx": xlsx(CELLS | {(1048575, 51): "x"}),
        "right.xlsx": xlsx(CELLS | {(200, 16383): "x"}),
        "claims.xlsx": xlsx(CELLS, lambda xml: xml.replace('ref="A1:D2"', 'ref="A1:XFD1048576"')),
        "prefixed.xlsx": xlsx(
            CELLS | CORNER, lambda xml: re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns=", "xmlns:x=")
        ),
        "trailing.ods": ods(EMPTY_ROWS),
        "claims.xlsb": xlsb(CELLS, claimed=(1048575, 16383)),
        "claims.xls": xls(CELLS, claimed=(65536, 256)),
        "near.xls": xls(CELLS | {(5000, 25): "x"}),
    }


def refused_files():
    return {
        "diagonal.xlsx": xlsx(CELLS | {(i, i): "x" for i in range(10, 5000)}),
        "corner.ods": ods(f"{EMPTY_ROWS}<table:table-row>{EMPTY_CELLS}{{x}}</table:table-row>"),
        "repeated.ods": ods(f'<table:table-row table:number-rows-repeated="1048573">{"{x}" * 60}</table:table-row>'),
        "corner.xlsb": xlsb(CELLS | CORNER),
        "corner.xls": xls(CELLS | {(65535, 255): "x"}),
        "impossible.xls": xls(CELLS, claimed=(2**31, 16384)),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="the limit and the peak of the memory are Linux's")
def test_a_far_cell_is_read_or_refused_in_little_memory(tmp_path):
    read, refused = read_files(), refused_files()
    for name, content in (read | refused).items():
        (tmp_path / name).write_bytes(content)
    command = [sys.executable, "-c", READER, *(str(tmp_path / name) for name in read | refused)]
    found, peak = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    for name in read:
        assert found[str(tmp_path / name)] == [[100.0, 0.5, True, 2.0, None]], name
    for name in refused:
        assert re.match(f"{name} spans .* too many to read.*Delete", found[str(tmp_path / name)])
    assert peak < 2**30


def test_moved_cells_keep_their_lines_and_formats(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        page = book.add_worksheet()
        page.write(0, 0, "rate")
        page.write(4, 0, 0.0425, book.add_format({"num_format": "0.00%"}))
        page.write(4, 1, 47484, book.add_format({"num_format": "yyyy-mm-dd"}))
        page.write(6, 1, 0.123456789012)
        page.write(99999, 25, "x")
    assert read_grids(tmp_path / "far.xlsx")[0].first.rows() == [
        (1, "rate", None, None, None),
        (5, "4.25%", "2030-01-01 00:00:00", None, None),
        (7, None, "0.123456789012", None, None),
        (100000, None, None, None, "x"),
    ]
