"""The uniform steps of a small model, in C."""
