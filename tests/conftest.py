import pytest
import torch
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """The matrices here are small, and a busy machine makes thread pools slow."""
    torch.set_num_threads(1)
    threadpool_limits(1)
