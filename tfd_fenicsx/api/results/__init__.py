"""The results of a solve and of an inversion, in memory, in words and in a folder."""
