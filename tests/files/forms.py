"""Ways in which people save one table. Each writes it into a folder and returns the path."""

import pandas as pd
import pyreadstat
import rdata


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
    "Parquet": _binary("data.parquet", pd.DataFrame.to_parquet),
    "Stata": _binary("data.dta", lambda table, path: table.to_stata(path, write_index=False)),
    "SAS": _binary("data.xpt", pyreadstat.write_xport),
    "rds": _binary("data.rds", lambda table, path: rdata.write_rds(path, _for_r(table))),
    "rda": _binary("data.rda", lambda table, path: rdata.write_rda(path, {"study": _for_r(table)})),
}
