"""The cells of an xlsx file."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

from orchestrator.errors import InputError
from orchestrator.tables.cells import Uncomputed, hits
from orchestrator.tables.limits import HEADER_SEARCH, MAX_BYTES, MAX_CELL_BYTES, MAX_LAYOUT_BYTES, check_size

TAG_BYTES = 1000
SHEET_COLUMNS = 16_384  # the most that a spreadsheet writes in a row
SHEET_DATA, ROW, CELL, FORMULA = (
    re.compile(rb"<(?:\w+:)?%b[\s/>]" % tag) for tag in (b"sheetData", b"row", b"c", b"f")
)
SHARED_TEXT = re.compile(rb"<(?:\w+:)?si[\s/>]")
CELLS_END = re.compile(rb"</(?:\w+:)?(?:sheetData|sst)>|<(?:\w+:)?sheetData\s*/>")
UNREAD = re.compile(
    r"xl/(?:media|embeddings|model|pivotCache|externalLinks|drawings|calcChain|comments|vbaProject)"
)
# Libraries that can't compute a formula save 0 or nothing as its value, and set this for the spreadsheet.
NEVER_COMPUTED = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")


def workbook_rows(data: bytes, path: Path, wanted: set[str]) -> Iterator[list[Any]]:
    """The rows of the visible worksheet that has the most of the `wanted` headings."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings(action="ignore"):
            has_formulas, never_computed = _survey(archive, path)
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            if (sheet := _find_sheet(book, path, wanted)) is None:
                return
            if not has_formulas:
                yield from map(list, sheet.values)
                return
            as_typed = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)[sheet.title]
            as_typed.reset_dimensions()
            for saved, typed in zip(sheet.rows, as_typed.rows, strict=True):
                yield [_value(*pair, never_computed) for pair in zip(saved, typed, strict=True)]
    except InputError:
        raise
    except Exception as error:  # openpyxl raises many kinds for a damaged file
        raise InputError(f"{path} can't be read as a workbook ({error}). Save it as .xlsx or CSV.") from None


def _value(saved: Any, typed: Any, never_computed: bool) -> Any:
    if typed.data_type != "f":
        return saved.value
    if never_computed and not saved.value:
        return Uncomputed()
    gave_empty_text = saved.data_type == "str"
    return Uncomputed() if saved.value is None and not gave_empty_text else saved.value


def _find_sheet(book: Any, path: Path, wanted: set[str]) -> Any:
    fits = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state a wrong size, which would cut rows off
        top = list(islice(sheet.values, HEADER_SEARCH))
        if sheet.sheet_state == "visible" and any(any(row) for row in top):
            fits[sheet.title] = max(hits(row, wanted) for row in top)
    best = [title for title, fit in fits.items() if fit == max(fits.values())]
    if len(best) > 1:
        raise InputError(f"{path}: the table may be on sheet {best[0]!r} or {best[1]!r}. Keep one.")
    return book[best[0]] if best else None


def _survey(archive: zipfile.ZipFile, path: Path) -> tuple[bool, bool]:
    """Whether there are formulas, and whether no spreadsheet has computed them. Refuses what is too large.

    This counts tags in the raw XML, which is far quicker than parsing it.
    """
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise InputError(f"{path} unpacks to more than {MAX_BYTES // 2**20} MB. Save it as Parquet.")
    has_formulas = never_computed = False
    for member in archive.infolist():
        is_worksheet, rows, cells = False, 0, 0
        with archive.open(member) as file:
            for chunk in _of_bounded_parts(_whole_tags(file), path, member.filename):
                is_worksheet = is_worksheet or bool(SHEET_DATA.search(chunk))
                if not is_worksheet:
                    never_computed = never_computed or bool(NEVER_COMPUTED.search(chunk))
                    continue
                new_rows, new_cells = len(ROW.findall(chunk)), len(CELL.findall(chunk))
                rows, cells = rows + new_rows, cells + new_cells
                width = new_cells // (new_rows + 1)  # some row is at least this wide
                check_size(path, rows, width if width > SHEET_COLUMNS else 0, cells)
                has_formulas = has_formulas or bool(FORMULA.search(chunk))
    return has_formulas, never_computed


def _of_bounded_parts(chunks: Iterator[bytes], path: Path, name: str) -> Iterator[bytes]:
    """Passes the chunks on, and refuses a cell or a layout that would take minutes to parse."""
    among_cells, layout, texts = False, 0, 0
    for chunk in chunks:
        texts += (new_texts := len(SHARED_TEXT.findall(chunk)))
        check_size(path, 0, 0, texts)
        moves_on = new_texts or any(tag.search(chunk) for tag in (CELL, ROW, CELLS_END))
        if among_cells and not moves_on and len(chunk) >= MAX_CELL_BYTES - TAG_BYTES:
            raise InputError(
                f"{path} has a cell of over {MAX_CELL_BYTES >> 20} MB, which is the limit. Shorten it."
            )
        if new_texts or SHEET_DATA.search(chunk):
            among_cells = True
        elif (
            not among_cells and not UNREAD.match(name) and (layout := layout + len(chunk)) > MAX_LAYOUT_BYTES
        ):
            raise InputError(
                f"{path} has over {MAX_LAYOUT_BYTES >> 20} MB of formatting in {name!r:.60}, which is the limit. "
                "Save it as CSV."
            )
        among_cells = among_cells and not CELLS_END.search(chunk)
        yield chunk


def _whole_tags(file: IO[bytes]) -> Iterator[bytes]:
    """The file in chunks, none of which ends within a tag of ordinary length."""
    rest = b""
    while chunk := file.read(MAX_CELL_BYTES):
        chunk = rest + chunk
        cut = chunk.rfind(b"<", -TAG_BYTES)
        chunk, rest = (chunk, b"") if cut < 0 else (chunk[:cut], chunk[cut:])
        yield chunk
    yield rest
