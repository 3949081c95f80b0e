"""The CuPy backend and its kernels. They are imported only when a run needs them."""
