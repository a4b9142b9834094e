"""A record's tables as pandas data frames."""

import importlib.util
from typing import TYPE_CHECKING, Any

from freshslot.records.export import columns_of
from freshslot.records.reader import Record
from freshslot.records.selection import Selection
from freshslot.records.tables import TABLES, table_command, table_rows
from freshslot_agent import InputError

if TYPE_CHECKING:
    import pandas as pd

_DTYPES = {str: "string", int: "Int64", float: "float64", bool: "boolean"}
"""Each of these can hold a missing value, so a column's type does not depend on the run."""


def data_frame(
    record: Record, table: str, every: int | None, selection: Selection
) -> "pd.DataFrame":
    if table not in TABLES:
        raise InputError(f"a record has no table {table!r}; choose from {', '.join(TABLES)}")
    if every and table != "ages":
        raise InputError("`every` thins only the ages table; ask for 'ages', or leave it out")
    if importlib.util.find_spec("pandas") is None:
        raise InputError(
            "reading a table needs the `pandas` extra: in freshslot's checkout, "
            "pip install '.[pandas]'; or use `freshslot export`"
        )
    import pandas as pd

    dtypes = {name: _DTYPES[kind] for name, kind in TABLES[table].columns.items()}
    rows = table_rows(record, table, every, selection)
    # Rows as Python objects are large, so only a part is held in that form at a time.
    parts = [
        pd.DataFrame(
            {
                name: pd.array(column, dtype=dtype)
                for (name, dtype), column in zip(dtypes.items(), by_column, strict=True)
            }
        )
        for by_column in columns_of(rows)
    ]
    empty = pd.DataFrame(columns=list(dtypes)).astype(dtypes)
    frame = pd.concat(parts or [empty], ignore_index=True)
    frame.attrs = _about(record) | {"command": table_command(record, table, every, selection)}
    return frame


def _about(record: Record) -> dict[str, Any]:
    return {
        "version": record.start.freshslot,
        "scenario_text": record.scenario_text,
        "policy": record.run.policy,
        "algorithm": record.run.algorithm,
        "seed": record.run.seed,
        "simulated": record.run.simulated,
        "emulated": record.start.emulated,
    }
