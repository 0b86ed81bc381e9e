"""One pipeline for every table: find it, read and clean it, and then make events or a matrix.

`layout` and `header` find the table from its first rows, `rows` reads it, and `quick` does the same
for plain text in less time. Parquet and Feather have no layout to find, and join at the last step.
"""

from .arrow import read_arrow
from .excel import is_excel, read_excel
from .text import is_no_frostt, looks_like_table, read_csv

__all__ = ["is_excel", "is_no_frostt", "looks_like_table", "read_arrow", "read_csv", "read_excel"]
