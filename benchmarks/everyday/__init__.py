"""The speed of small fits: `rows` measures the processes of `jobs` and of `ttim_fit`."""
