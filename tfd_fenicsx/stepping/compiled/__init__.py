"""The loops in C: a small model's uniform steps, Newton's method, and exact convolutions."""
