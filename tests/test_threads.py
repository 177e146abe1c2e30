import pytest

from sklearn_wbsgd._runtime.threads import repeat_in_parts, threads


@pytest.mark.parametrize("n_jobs", [1, 2, 7])
def test_every_part_is_done_before_each_end(n_jobs):
    done, seen = [], []

    def end():
        seen.append(sorted(done))
        done.clear()

    with threads(n_jobs):
        repeat_in_parts(done.append, 4, end, times=300)
    assert seen == [[0, 1, 2, 3]] * 300


@pytest.mark.parametrize("part", range(4))
def test_an_error_in_one_part_leaves_no_thread_waiting(part):
    with pytest.raises(ZeroDivisionError), threads(3):
        repeat_in_parts(lambda own: 1 / (own - part), 4, list, times=50)
