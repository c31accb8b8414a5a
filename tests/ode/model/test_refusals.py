"""Models that could mislead a tracer: each is traced as torch runs it, or refused."""

import math

import numpy as np
import pytest
import torch
from torch.nn import functional
from torch.utils.dlpack import to_dlpack

from torchmmx._ode._model import Untraceable, record
from torchmmx._ode._model.tracing import trace

START = torch.tensor([[0.5], [1.5], [2.5]], dtype=torch.float64)
OTHERS = torch.tensor([[-1.2, 3.7], [4.1, -2.6], [0.3, 1.9]], dtype=torch.float64)


def compared_in_place(y):
    return (2 * y).gt_(1.5) + y


def added_by_index(y):
    counts = (3 * y).long()
    counts[torch.tensor([2, 0])] = counts[torch.tensor([1, 1])]
    return counts * y


TRACED = {
    "whole constant joined": lambda y: torch.cat([y, torch.tensor([[2], [-7]])]),
    "mask joined": lambda y: torch.cat([y, y > 1, torch.tensor([[True]])]),
    "whole numbers indexed": added_by_index,
    "mask padded": lambda y: torch.where(functional.pad(y > 1, (0, 0, 1, -1)), y, -y),
    "mask with zeros filled in": lambda y: torch.where((y > 1).tril(-1), y, -y),
    "fraction among whole numbers": lambda y: y.long().masked_fill(y > 1, 2.5) * y,
    "comparison in place": compared_in_place,
    "power in place": lambda y: (2 * y).pow_(2),
    "circular padding": lambda y: functional.pad(y.T[None], (1, 1), mode="circular")[0].T,
    "no dimensions": lambda y: y * y[0, 0].sum(0).cumsum(0),
}


@pytest.mark.parametrize("function", TRACED.values(), ids=TRACED)
def test_mixed_dtypes_follow_torch(function):
    expected = torch.cat([function(y[:, None]) for y in OTHERS.T], 1)
    torch.testing.assert_close(trace(function, [START])(OTHERS), expected)


def caught(read, otherwise):
    def function(y):
        try:
            return y * read(y)
        except Exception:
            return otherwise(y)

    return function


def given_other_data(y):
    result = torch.zeros_like(y)
    result.data = 2 * y
    return result


def read_through_an_earlier_array(y, export=torch.Tensor.numpy):
    buffer = torch.zeros_like(y)
    array = export(buffer)
    buffer += y
    return y * float(array[0, 0])


REFUSED = {
    "caught exit": caught(lambda y: y.tolist()[0][0], torch.neg),
    "caught operation": caught(lambda y: y.sort(0).values, torch.neg),
    "caught, and another raised": caught(lambda y: y[0].item(), lambda y: 1 / 0),
    "tensor of tensors": lambda y: y * torch.tensor([y[0, 0]]),
    "as_tensor of tensors": lambda y: y * torch.as_tensor([y[0, 0]]),
    "new_tensor of tensors": lambda y: y * y.new_tensor([y[0, 0]]),
    "legacy constructor": lambda y: y * torch.Tensor([y[0, 0]]),
    "address": lambda y: y * bool(y.data_ptr()),
    "split by inputs": lambda y: y.tensor_split(y[1].long())[0],
    "apply_": lambda y: (2 * y).apply_(math.sin),
    "map_": lambda y: torch.ones_like(y).map_(y, max),
    "earlier array": read_through_an_earlier_array,
    "earlier array by DLPack": lambda y: read_through_an_earlier_array(y, np.from_dlpack),
    "capsule": lambda y: torch.from_dlpack(to_dlpack((2 * y)[1:])),
    "allclose": lambda y: y if torch.allclose(y, 2 * y) else -y,
    "bits": lambda y: y.view(torch.int64) * y,
    "resized": lambda y: (2 * y).resize_(50, 1)[:3],
    "wrapping": lambda y: (y.to(torch.uint8) - 2) * y,
    "half precision": lambda y: y.half() * y,
    "negative whole power": lambda y: 2 ** y.long() * y,
    "whole indices": lambda y: y.long()[(y[:, 0] > 1).long()] * y,
}


@pytest.mark.parametrize("function", REFUSED.values(), ids=REFUSED)
def test_what_the_trace_cannot_follow_is_refused(function):
    with pytest.raises(Untraceable):
        record(function, [START], 200)


def writing(write):
    def function(y):
        a = torch.cat([y, y * y])
        write(a)
        return a

    return function


@pytest.mark.parametrize(
    "write",
    [
        lambda a: a[2::2].add_(a[:-2:2]),
        lambda a: a[2::2].copy_(a[:-2:2]),
        lambda a: a.index_put_((torch.tensor([2, 4]),), a[:4:2]),
    ],
)
def test_a_write_that_overtakes_its_own_reads_is_refused(write):
    with pytest.raises(Untraceable, match="yet to read"):
        record(writing(write), [START], 200)


@pytest.mark.parametrize(
    "write",
    [
        lambda a: a[2::2].add_(a[:-2:2].clone()),
        lambda a: a[:-2:2].add_(a[2::2]),
        lambda a: a[1::2].mul_(a[::2]),
        lambda a: a.mul_(a),
    ],
)
def test_other_writes_within_one_tensor_follow_torch(write):
    function = writing(write)
    torch.testing.assert_close(trace(function, [START])(OTHERS), function(OTHERS))


def test_replaced_data_is_followed_or_refused():
    try:
        program = trace(given_other_data, [START])
    except Untraceable:
        return
    assert torch.equal(program(OTHERS), 2 * OTHERS)


def test_uninitialised_memory_is_one_constant_that_shows_where_it_is_read():
    def partly_written(y):
        torch.arange(20_000.0, dtype=y.dtype).sqrt()  # leaves distinct numbers in freed memory
        buffer = y.new_empty(20_000, 1)
        buffer[:3] = y
        return buffer[:4]

    result = trace(partly_written, [START])(OTHERS)
    assert torch.equal(result[:3], OTHERS) and result[3].isnan().all()
