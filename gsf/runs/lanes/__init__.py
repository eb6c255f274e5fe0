"""How filters of one Gaussian step in a kernel, and pass to `gsf.step` when they need more."""
