import signal

import pytest
import torch

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda:0", marks=needs_cuda)])
def device(request):
    return torch.device(request.param)


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """The test problems are small, and parallel test workers would fight over the cores."""
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A background job inherits an ignored SIGINT, which the solver would rightly leave alone."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
