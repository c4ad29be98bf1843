"""The inverse methods: the fits of constants and of curves, and the paper's. No DOLFINx."""
