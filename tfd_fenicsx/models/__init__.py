"""The full, the reduced and the compiled models, and the choice among them."""
