"""Records that are not plain text tables: workbooks, LabVIEW files, logs, frames and arrays."""
