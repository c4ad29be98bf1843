"""What the columns of a table hold, and which of them and of its rows make a record."""
