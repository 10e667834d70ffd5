"""Each of CUDA's rules that the stand-in keeps, broken on purpose; and beside it the right way, which must pass."""

import numpy as np
import pytest

from . import runtime
from .runtime import Event, Fault, MemoryPool, Stream
from .stand_in import cupy, cupyx, fft

ONES = np.ones((1, 8), np.float32)


def captured(work, pool=None):
    stream = Stream(non_blocking=True)
    with stream, runtime.using_allocator(pool.malloc) if pool else stream:
        stream.begin_capture()
        try:
            result = work()
        finally:
            graph = stream.end_capture()
    return graph, result


def plan_for(x):
    return fft.get_fft_plan(x, (8,), (1,), "R2C")


def test_a_capture_computes_nothing_and_a_replay_uses_the_same_buffers_and_scalars():
    x, pool, factor = cupy.asarray(ONES), MemoryPool(), [2]
    graph, y = captured(lambda: (x + 1) * factor[0], pool)
    assert np.isnan(y.get()).all()
    x[...], factor[0] = 3, 5
    graph.launch()
    assert (y.get() == 8).all()


@pytest.mark.parametrize(
    "bug",
    [
        lambda x: cupy.asarray(ONES),
        lambda x: x.set(cupyx.empty_pinned(x.shape, x.dtype)),
        lambda x: x.get(),
        lambda x: runtime.get_current_stream().synchronize(),
        lambda x: cupy.sort(x),
        lambda x: cupy.concatenate([x] * 9),
        plan_for,
    ],
    ids=["upload", "pinned upload", "download", "wait", "Thrust", "joining many", "planning"],
)
def test_a_capture_is_spoilt_by(bug):
    with pytest.raises(Fault, match="invalidated"):
        captured(lambda x=cupy.asarray(ONES): bug(x))  # noqa: B008


def test_the_default_stream_cannot_be_captured():
    with pytest.raises(Fault, match="non-blocking"):
        runtime.get_current_stream().begin_capture()


def test_there_is_no_cublas():
    with pytest.raises(TypeError):
        cupy.asarray(ONES) @ cupy.asarray(ONES.T)


@pytest.mark.parametrize("lost", ["nothing", "input", "plan", "pool", "the pool's blocks", "a temporary"])
def test_a_replay_fails_after_the_loss_of(lost):
    held = {"input": cupy.asarray(ONES), "pool": None if lost == "a temporary" else MemoryPool()}
    held["plan"], spectrum = plan_for(held["input"]), cupy.empty((1, 5), np.complex64)
    graph, _ = captured(lambda: held["plan"].fft(held["input"] + 1, spectrum, -1), held["pool"])
    held.pop(lost, None)
    if lost == "the pool's blocks":
        held["pool"].free_all_blocks()
    if lost == "nothing":
        graph.launch()
        assert spectrum.get()[0, 0] == 16
    else:
        with pytest.raises(Fault, match="freed"):
            graph.launch()


def test_an_output_in_a_shared_pool_does_not_survive_another_graph():
    x, pool = cupy.asarray(ONES), MemoryPool()
    (first, y), (second, _) = (captured(lambda: x + 1, pool) for _ in range(2))
    first.launch(), second.launch()
    assert np.isnan(y.get()).all()


@pytest.mark.parametrize("shared", ["array", "plan", "graph"])
@pytest.mark.parametrize("between", [None, "event", "wait"])
def test_two_streams_need_something_between(shared, between):
    x, pool = cupy.empty((1, 8), np.float32), MemoryPool()
    plan, (graph, _) = plan_for(x), captured(lambda: cupy.zeros((4,), np.float32), pool)
    use = {
        "array": x.copy,
        "plan": lambda: plan.fft(cupy.asarray(ONES), cupy.empty((1, 5), np.complex64), -1),
        "graph": graph.launch,
    }[shared]
    with Stream(non_blocking=True) as one:
        use(), (event := Event()).record()
    with Stream(non_blocking=True) as other:
        {"event": lambda: other.wait_event(event), "wait": one.synchronize, None: int}[between]()
        if between:
            use()
        else:
            with pytest.raises(Fault, match="another stream"):
                use()
    one.synchronize(), other.synchronize()


def test_an_array_that_is_freed_under_another_stream():
    x = cupy.empty((8,), np.float32)
    with Stream(non_blocking=True):
        x.copy()
    del x
    with pytest.raises(Fault, match="freed while"):
        cupy.asarray(ONES)


@pytest.mark.parametrize("bug", [None, "refilled", "freed"])
def test_an_uploads_source_must_stay_until_its_event(bug):
    x, held = cupy.empty((8,), np.float32), [cupyx.empty_pinned((8,), np.float32)]
    held[0][...] = 1
    x.set(held[0]), (event := Event()).record()
    assert not event.done
    if bug is None:
        event.synchronize()
        assert event.done
        return
    held.clear() if bug == "freed" else held[0].fill(2)
    with pytest.raises(Fault, match="freed or refilled"):
        event.synchronize()


def test_a_download_arrives_only_with_a_wait_and_needs_pinned_memory():
    x, pinned = cupy.asarray(ONES), cupyx.empty_pinned((1, 8), np.float32)
    assert np.isnan(x.get(out=pinned, blocking=False)).all()
    runtime.get_current_stream().synchronize()
    assert (pinned == 1).all()
    for bug in (lambda: x.get(out=ONES.copy(), blocking=False), lambda: x.set(ONES)):
        with pytest.raises(Fault, match="pinned"):
            bug()


def test_an_array_or_a_stream_of_another_device(monkeypatch):
    monkeypatch.setitem(runtime.limits, "devices", 2)
    x, stream = cupy.asarray(ONES), Stream()
    for bug in (x.copy, stream.__enter__):
        with runtime.Device(1), pytest.raises(Fault, match="another device"):
            bug()
