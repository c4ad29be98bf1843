"""Times as loggers write them: stamps, dates and clocks."""
