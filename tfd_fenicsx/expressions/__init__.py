"""Functions that users give: formula trees, tables and callables, and what bounds show of them."""
