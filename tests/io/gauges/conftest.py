import openpyxl
import pytest

from tpdl.io.gauges import open_gauges


@pytest.fixture
def write(tmp_path):
    def write(text, name="gauges.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    return write


@pytest.fixture
def read(write):
    """Open a table given as text; in mm unless the keys say otherwise."""
    return lambda text, *args, **keys: open_gauges(write(text), *args, **{"units": "mm", **keys})


@pytest.fixture
def workbook(tmp_path):
    def workbook(sheets, name="gauges.xlsx"):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / name)
        return tmp_path / name

    return workbook
