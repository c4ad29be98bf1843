"""Records that are not plain text tables: workbooks, LabVIEW files and data frames."""
