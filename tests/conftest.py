import gc
import os

# Tests run side by side, and threads in the linear algebra would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_finish():
    gc.freeze()  # else every full collection walks all of pandapower, numba and plotly
