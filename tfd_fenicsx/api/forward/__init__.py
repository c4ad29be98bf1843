"""The parts of a forward solve: its times, its steps, and its checks."""
