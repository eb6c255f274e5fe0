"""What kernels are written in, and how Numba compiles and caches them. It holds no mathematics."""
