"""Each extension of numba gives what plain Python gives."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from marl_rail._compile.by_reference import address_of, passed_by_reference
from marl_rail._compile.jit import hot_kernel, in_callers_frame, inline, inner
from marl_rail._compile.views import view

PAIR = np.dtype([("left", np.int64), ("right", np.int64)], align=True)
compiled = numba.njit(nogil=True, _nrt=False)


@passed_by_reference
class Yard(NamedTuple):
    tracks: np.ndarray
    spare: np.ndarray


class Small(Yard):
    SIZE = 1

    @inline
    def last(self):
        return self.tracks[len(self.tracks) - 1]


class Large(Small):
    SIZE = 100

    @inner
    def last(self):
        return self.spare[0]


def test_a_tuple_by_reference_has_its_fields_and_the_methods_of_its_class():
    def use(yard):
        yard.tracks[0] += yard.last() + yard.SIZE

    for kind, expected in ((Small, 1 + 3 + 1), (Large, 1 + 7 + 100)):
        yard = kind(np.array([1, 2, 3]), np.array([7]))
        compiled(use)(yard)
        assert yard.tracks.tolist() == [expected, 2, 3]


def test_a_write_that_nothing_reads_again_is_kept():
    @in_callers_frame
    def opened(memory):
        return address_of(Yard(view(memory, 1, 3, memory.dtype), view(memory, 3, 4, memory.dtype)))

    def use(memory):
        yard = opened(memory)
        for track in range(len(yard.tracks)):
            yard.tracks[track] = -1

    memory = np.arange(4)
    compiled(use)(memory)
    assert memory.tolist() == [0, -1, -1, 3]


def test_views_write_through_to_the_memory():
    @in_callers_frame
    def opened(memory):
        return address_of(Yard(view(memory, 1, 5, PAIR), view(memory, 5, 5, PAIR)))

    def use(memory):
        yard = opened(memory)
        yard.tracks[1]["left"] = 10 * len(yard.tracks) + len(yard.spare) + yard.tracks[0]["right"]

    in_python, in_kernel = np.arange(6), np.arange(6)
    use(in_python)
    compiled(use)(in_kernel)
    assert in_kernel.tolist() == in_python.tolist() == [0, 1, 2, 22, 4, 5]


@pytest.mark.parametrize("index", [-1, 3])
def test_rows_refuse_a_wrong_index_under_bounds_checks(index):
    read = numba.njit(boundscheck=True)(lambda yard, k: yard.tracks[k])
    yard = Yard(np.array([1, 2, 3]), np.zeros(1))
    assert read(yard, 2) == 3
    with pytest.raises(IndexError):
        read(yard, index)


def test_a_helper_is_compiled_once_and_linked_into_every_kernel():
    @inner
    def double(number):
        return 2 * number

    @inner
    def twice(number):
        return double(double(number))

    with numba.core.event.install_recorder("numba:compile") as record:
        results = compiled(lambda k: twice(k) + double(1))(3), compiled(lambda k: twice(k + 1))(3)
    assert results == (14, 16)
    assert [event.data["dispatcher"].py_func for _, event in record.buffer if event.is_start].count(double) == 1


@hot_kernel
def _size_and_last(yard, other):
    return yard.SIZE + other.last()


def test_a_hot_kernel_tells_the_classes_of_its_first_two_arguments_apart():
    tables = np.array([1, 2, 3]), np.array([7])
    small, large = Small(*tables), Large(*tables)
    assert [_size_and_last(yard, yard) for yard in (small, large, small)] == [4, 107, 4]
    assert _size_and_last(small, large) == Small.SIZE + 107 - Large.SIZE
