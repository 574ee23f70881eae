import os

# As `ssr` does for itself: on small matrices, more threads only take the other tests' cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
