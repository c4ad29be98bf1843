"""Pictures: Matplotlib for curves, PyVista for fields."""
