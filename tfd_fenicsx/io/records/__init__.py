"""Records from files and frames. Start at `read`.

`formats` (for text through `rows` and `layout`) or `frames` makes a `Table`. Of that, `series`
chooses the rows and `columns` the columns, and `clock` converts the stamps.
"""
