"""The parts of an inversion: its cases, their models, and the methods that run on them."""
