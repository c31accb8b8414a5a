import queue
import threading
from itertools import count

import pytest
import torch

from torchmmx._threads import share_out, thread_count, torch_on_one_thread


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_every_task_runs_to_its_end_once(threads):
    done = []
    share_out([map(done.append, range(3 * k, 3 * k + 3)) for k in range(4)], threads)
    assert sorted(done) == list(range(12))


@pytest.mark.parametrize("on_main", [True, False])
def test_an_interrupt_on_either_thread_ends_the_endless_task_of_the_other(on_main):
    both_began, before = threading.Barrier(2, timeout=60), threading.active_count()

    def task():
        both_began.wait()
        if (threading.current_thread() is threading.main_thread()) == on_main:
            raise KeyboardInterrupt
        yield from count()

    with pytest.raises(KeyboardInterrupt):
        share_out([task(), task()], 2)
    assert threading.active_count() == before


def test_a_task_that_raises_the_exception_of_an_empty_queue_does_not_pass_for_finished():
    def task():
        yield queue.SimpleQueue().get_nowait()

    with pytest.raises(queue.Empty):
        share_out([task()], 1)


def test_machine_code_keeps_the_threads_that_torch_gives_up():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with torch_on_one_thread():
            assert (torch.get_num_threads(), thread_count()) == (1, 3)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)
