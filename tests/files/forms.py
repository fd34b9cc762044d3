"""Ways in which people save one table. Each writes it into a folder and returns the path, or the table."""

import datetime as dt
import zipfile

import pandas as pd
import polars as pl
import pyreadstat
import rdata
import xlwt


def _text(name="data.csv", encoding="utf-8", edit=lambda text: text, **options):
    def write(table, folder):
        text = table.to_csv(**({"index": False, "lineterminator": "\n"} | options))
        (folder / name).write_bytes(edit(text).encode(encoding))
        return folder / name

    return write


def _binary(name, save):
    def write(table, folder):
        save(table.copy(), folder / name)
        return folder / name

    return write


def _workbook(table, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Collected in Liège"]}).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1)
        book.sheets["Data"]["A1"] = "Follow-up, final"


def _rows(table):
    return [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


def _xls(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for place, row in enumerate(_rows(table)):
        for column, cell in enumerate(row):
            sheet.write(place, column, cell)
    book.save(path)


def write_ods(rows, path, *, months=False, merged=0, from_1904=False):
    """Dates show as days or `months`, and the first cell under the header may be `merged` over more rows."""

    def cell(value, span):
        if value is None:
            return "<table:table-cell/>"
        kind, key = ("date", "date-value") if isinstance(value, dt.date) else ("float", "value")
        stored = '"string"' if isinstance(value, str) else f'"{kind}" office:{key}="{value}"'
        marks = f'table:number-rows-spanned="{span}"' + ' table:style-name="day"' * (kind == "date")
        return f"<table:table-cell {marks} office:value-type={stored}><text:p>{value}</text:p></table:table-cell>"

    lines = (
        "".join(cell(value, merged if merged and (place, column) == (1, 0) else 1) for column, value in enumerate(row))
        for place, row in enumerate(rows)
    )
    spaces = {name: name for name in ("office", "table", "text", "style")} | {"number": "datastyle"}
    names = " ".join(f'xmlns:{key}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for key, name in spaces.items())
    epoch = "1904-01-01" if from_1904 else "1899-12-30"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {names}><office:automatic-styles><number:date-style style:name="shown">'
            f"{'' if months else '<number:day/>'}<number:month/><number:year/></number:date-style>"
            '<style:style style:name="day" style:data-style-name="shown"/></office:automatic-styles>'
            "<office:body><office:spreadsheet><table:calculation-settings>"
            f'<table:null-date table:date-value="{epoch}"/></table:calculation-settings><table:table table:name="Data">'
            + "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
            + "</table:table></office:spreadsheet></office:body></office:document-content>",
        )


def _write_table(table, folder):
    """R's write.table, whose header has no name over the row names."""
    lines = table.set_axis(range(1, len(table) + 1)).to_csv(sep="\t", na_rep="NA", lineterminator="\n")
    (folder / "data.txt").write_text(lines.removeprefix("\t"))
    return folder / "data.txt"


def _for_r(table):
    return table.astype({name: object for name in table.select_dtypes("str")})


def _shouting(text):
    header, body = text.split("\n", 1)
    return f"{header.upper().replace(',', ' , ')}\n{body.replace(',', ', ')}"


FORMS = {
    "csv": _text(),
    "tsv": _text("data.tsv", sep="\t"),
    "byte-order mark and CRLF": _text(encoding="utf-8-sig", lineterminator="\r\n"),
    "old Mac line ends": _text(lineterminator="\r"),
    "UTF-16": _text("data.txt", encoding="utf-16", sep="\t"),
    "UTF-16 with no mark": _text(encoding="utf-16-le"),
    "Windows-1252 under a title": _text(encoding="cp1252", edit=lambda text: f"Étude à Liège, 2020\n\n{text}"),
    "semicolons and decimal commas": _text(sep=";", decimal=","),
    "Excel's separator line": _text(sep=";", edit=lambda text: f"sep=;\n{text}"),
    "blank rows and columns": _text(
        edit=lambda text: "".join(f",{line},,\n\n" for line in text.splitlines()) + ",,,,\n"
    ),
    "R's write.csv": _text(index=True, na_rep="NA", quoting=2),
    "R's write.table": _write_table,
    "a dot for missing": _text(na_rep="."),
    "spaces and capitals": _text(edit=_shouting),
    "xlsx": _binary("data.xlsx", _workbook),
    "xls": _binary("data.xls", _xls),
    "ods": _binary("data.ods", lambda table, path: write_ods(_rows(table), path)),
    "polars": lambda table, _: pl.from_pandas(table),
    "SPSS": _binary("data.sav", pyreadstat.write_sav),
    "Parquet": _binary("data.parquet", pd.DataFrame.to_parquet),
    "Stata": _binary("data.dta", lambda table, path: table.to_stata(path, write_index=False)),
    "SAS": _binary("data.xpt", pyreadstat.write_xport),
    "rds": _binary("data.rds", lambda table, path: rdata.write_rds(path, _for_r(table))),
    "rda": _binary("data.rda", lambda table, path: rdata.write_rda(path, {"study": _for_r(table)})),
}
