"""Records and tables as the user gives them, read and put on one clock."""
