"""A warm plan replays graphs: what that costs the host, that it changes no bit, and that it is bounded."""

import gc
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.batches import by_class
from gpudeconv.backends.calls import ToDevice, ToHost
from gpudeconv.cli import doctor

from ..scenes import LOPSIDED
from . import costs, runtime, stand_in
from .costs import spent_by
from .runtime import counts

MANUAL = (Path(__file__).parents[2] / "docs/cuda.md").read_text("utf-8").splitlines()
FRAME = costs.frames((16, 24))


@pytest.fixture
def graphs(emulated_cupy):
    return sys.modules["gpudeconv.backends.cuda.graphs"]


@pytest.fixture
def backend(emulated_cupy):
    (backend := backend_class("cupy")(np.float32)).allow_replays(1 << 30)
    return backend


@pytest.mark.parametrize("name", costs.WARM_CALLS)
def test_a_warm_call_costs_the_host_little(emulated_cupy, name):
    (calls, waits, *_), (most_calls, most_waits) = (cost := costs.warm_cost_of(name)), costs.WARM_CALLS[name][3]
    assert calls <= most_calls
    assert waits <= most_waits
    assert costs.row(name, cost) in MANUAL


def test_progress_is_reported_for_each_replayed_step(emulated_cupy):
    shares = []
    plan = gd.Deconvolver(LOPSIDED, "em", iterations=16, tol=1e-9, progress=shares.append)
    assert spent_by(lambda: plan.run(FRAME))["graph launches"] == 1  # the third run of four, which proves itself
    for _ in range(2):
        shares.clear()
        plan.run(FRAME)
    np.testing.assert_allclose(shares, [*np.arange(1, 17) / 16, 1])


def test_like_calls_of_the_function_share_their_graphs_and_empty_no_pool(emulated_cupy):
    spent = [spent_by(lambda: gd.deconvolve(FRAME, LOPSIDED, "wiener")) for _ in range(3)]
    assert spent[2]["plans"] == spent[2]["ffts"] == spent[2]["streams"] == 0 < spent[2]["graph launches"]
    assert sum(own["pools emptied"] for own in spent) == 0
    assert spent_by(lambda: gd.deconvolve(FRAME, LOPSIDED.T, "wiener"))["graph launches"] == 0


def test_a_second_batch_plans_nothing_again(emulated_cupy, monkeypatch):
    monkeypatch.setattr(backend_class("cupy"), "group_pixels", lambda device: 1000)
    monkeypatch.setattr(backend_class("cupy"), "lanes", lambda: 1)
    plan, stack = gd.Deconvolver(LOPSIDED, "wiener"), np.stack([FRAME] * 3)
    plan.run(stack)
    assert spent_by(lambda: plan.run(stack))["plans"] == 0


def test_integers_go_up_as_they_are_and_all_comes_back_pinned(emulated_cupy):
    plan, image = gd.Deconvolver(LOPSIDED, "wiener"), costs.frames((64, 64)).astype(">u2")
    plan.run(image), plan.run(image)
    spent = spent_by(lambda: plan.run(image))
    assert image.nbytes <= spent["bytes uploaded"] < 1.2 * image.nbytes
    assert spent["pageable bytes downloaded"] == 0


def test_no_result_stays_in_pinned_memory(emulated_cupy):
    lazy = gd.deconvolve(pytest.importorskip("dask.array").from_array(FRAME), LOPSIDED, "wiener")
    results = gd.deconvolve(FRAME, LOPSIDED, "wiener"), lazy.to_delayed().item().compute()
    assert not any(map(runtime.is_pinned, results))


def test_everything_is_released_on_demand_or_with_the_plan(emulated_cupy):
    backend_class("cupy"), gd.release_memory()
    runtime.default_pool.free_all_blocks()  # earlier tests' arrays, on a device that counts as unused again
    kinds = "live bytes", "pooled bytes", "pinned pool bytes"
    before, plans = [counts[kind] for kind in kinds], [gd.Deconvolver(LOPSIDED, "wiener") for _ in range(2)]
    for plan in plans * 3:
        wanted = plan.run(FRAME).image
    both = counts["live bytes"] - before[0]
    del plans[0]
    gc.collect()
    assert counts["live bytes"] - before[0] == both // 2 > 0
    gd.release_memory()
    assert [counts[kind] for kind in kinds] == before
    assert runtime.default_pool.free_bytes() == 0
    np.testing.assert_array_equal(plan.run(FRAME).image, wanted)


def test_graphs_stay_within_their_room_and_number(backend, graphs, monkeypatch):
    def captured(room, sizes):
        backend.release(), backend.allow_replays(room)
        arrays = [backend.zeros((1, size)) for size in sizes] * 2
        return spent_by(lambda: [backend.replay(backend.rescale, own, 1.0, 2.0) for own in arrays])["graphs"]

    monkeypatch.setattr(graphs, "_MOST_GRAPHS", 5)
    assert [captured(room, range(100, 108)) for room in (0, 3000, 1 << 20)] == [0, 2, 5]
    monkeypatch.setattr(graphs, "_MOST_COPIED", 1000)
    assert captured(1 << 20, [100, 200]) == 1


def test_short_memory_leaves_no_room_for_graphs(emulated_cupy):
    plan = gd.Deconvolver(LOPSIDED, "wiener", max_memory=200_000)
    assert spent_by(lambda: [plan.run(FRAME) for _ in range(2)])["graphs"] == 0


def test_uploads_wait_only_when_the_ring_is_full(backend):
    backend.allow_replays(0)
    spent = spent_by(lambda: [backend.replay(len, ToDevice(np.ones(1000))) for _ in range(40)])
    assert (spent["synchronisations"], spent["pinned bytes"]) == (40 - 16, 16 * 4000)


def test_a_function_that_waits_is_never_captured(backend):
    values = np.random.default_rng(0).random((1, 100), np.float32)
    for _ in range(3):
        ordered = backend.replay(lambda x: ToHost(backend.sort(x)), ToDevice(values))
    assert spent_by(lambda: [backend.replay(backend.sort, ToDevice(values)) for _ in range(3)])["graphs"] == 0
    np.testing.assert_array_equal(ordered, np.sort(values))


def test_a_host_array_cannot_be_frozen_into_a_graph(backend):
    with pytest.raises(TypeError, match="unhashable"):
        backend.replay(backend.asarray, np.ones(3))


def _drifting(graph, launch=runtime.Graph.launch):
    graph._work = graph._work[:-1]
    launch(graph)


def _refusing(*_):
    raise RuntimeError("operation not permitted")


@pytest.mark.parametrize(
    ("place", "bug", "symptom"),
    [
        ((runtime.Graph, "launch"), _drifting, "differs from the plain run"),
        ((runtime.Graph, "launch"), _refusing, "not permitted"),
        ((runtime.Stream, "begin_capture"), _refusing, "not permitted"),
        ((stand_in.cupy.cuda, "using_allocator"), lambda _: runtime.Device(), "was freed"),
        ((None, "constant"), lambda _, values: stand_in.asarray(values), "invalidated"),
    ],
    ids=["wrong values", "no launch", "no capture", "the common pool", "an upload"],
)
def test_a_graph_that_fails_warns_once_and_changes_nothing(graphs, monkeypatch, place, bug, symptom):
    plan = gd.Deconvolver(LOPSIDED, "wiener")
    wanted = plan.run(FRAME).image
    monkeypatch.setattr(place[0] or graphs.Graphs, place[1], bug)
    with pytest.warns(UserWarning, match=f"a CUDA graph failed.*{symptom}") as caught:
        results = [plan.run(FRAME).image for _ in range(3)]
    assert len(caught) == 1
    assert all(np.array_equal(own, wanted) for own in results)


def test_a_capture_that_runs_out_of_memory_is_given_up_in_silence(graphs, monkeypatch):
    def exhausted(_):
        raise MemoryError

    plan = gd.Deconvolver(LOPSIDED, "wiener")
    wanted = plan.run(FRAME).image
    monkeypatch.setattr(runtime.Stream, "begin_capture", exhausted)
    np.testing.assert_array_equal(plan.run(FRAME).image, wanted)
    assert not graphs.failures
    monkeypatch.undo()
    assert sum(spent_by(lambda: plan.run(FRAME))["graphs"] for _ in range(4)) > 3  # once there is room again


def test_a_full_card_takes_no_temporaries_from_earlier_graphs(backend, graphs, monkeypatch):
    def summed(x):
        return ToHost(backend.total(x + 1))

    small, large = backend.zeros((1, 100)), backend.zeros((1, 1000))
    for plane in (small, small, large):
        backend.replay(summed, plane)
    monkeypatch.setitem(runtime.limits, "shortages", 1)  # CuPy then empties the pool, and tries again
    assert spent_by(lambda: backend.replay(summed, large))["pools emptied"] == 1
    spent = spent_by(lambda: np.testing.assert_array_equal(backend.replay(summed, small), [100]))
    assert (spent["graph launches"], graphs.failures) == (1, [])


def test_a_stretch_with_more_shapes_than_the_cache_has_plans_is_captured(backend, graphs):
    planes = [backend.zeros((1, size)) for size in range(2, 42)]

    def transformed_twice(planes):
        return [backend.rfft(plane) for plane in planes * 2]

    spent = [spent_by(lambda: backend.replay(transformed_twice, planes)) for _ in range(3)]
    assert spent[0]["plans"] == 40
    assert (spent[2]["plans"], spent[2]["ffts"], spent[2]["graph launches"], graphs.failures) == (0, 0, 1, [])


def test_a_capture_that_another_thread_spoils_is_tried_again_later(backend, graphs):
    plane, spoilt = backend.asarray([[1, 2]]), []

    def doubled(x):
        if runtime.get_current_stream()._capture is not None and len(spoilt) < 3:
            spoilt.append(call)
            runtime.wait_for_the_whole_device()
        return ToHost(x + x)

    for call in range(14):  # noqa: B007 (the function above reads it)
        spent = spent_by(lambda: np.testing.assert_array_equal(backend.replay(doubled, plane), [[2, 4]]))
    assert spoilt == [1, 3, 6]  # each time after twice as long
    assert (spent["graph launches"], spent["graphs"], graphs.failures) == (1, 0, [])


def test_the_call_that_captures_waits_and_downloads_no_more_than_a_warm_one(emulated_cupy):
    plan = gd.Deconvolver(LOPSIDED, scene="natural")
    _, capturing, warm = (spent_by(lambda: plan.run(FRAME)) for _ in range(3))
    assert capturing["graphs"] == warm["graph launches"] > 3
    assert (capturing["host reads"], capturing["synchronisations"]) == (warm["host reads"], 0)
    assert capturing["bytes downloaded"] == warm["bytes downloaded"] + 4 * capturing["graphs"]
    assert warm["synchronisations"] == 0


def test_shapes_that_come_in_turn_all_stay_warm(emulated_cupy):
    plan, frames = gd.Deconvolver(LOPSIDED, "wiener"), [FRAME, FRAME.T, FRAME[:, :20]]
    for frame in frames * 2:
        plan.run(frame)
    spent = spent_by(lambda: [plan.run(frame) for frame in frames])
    assert spent["plans"] == spent["ffts"] == spent["graphs"] == 0


def test_short_memory_keeps_one_shape_only(emulated_cupy):
    plan = gd.Deconvolver(LOPSIDED, "wiener", max_memory=200_000)
    spent = [spent_by(lambda frame=frame: plan.run(frame)) for frame in (FRAME, FRAME.T, FRAME)]
    assert spent[2]["plans"] == spent[0]["plans"] > 0
    assert spent[2]["streams"] == 0  # the pool's free blocks belong to a stream, so that is used again


def test_the_doctor_restores_with_and_without_graphs_and_reports_one_that_fails(command, graphs, monkeypatch):
    monkeypatch.setattr(doctor, "_SHAPES", [(4,)])
    monkeypatch.setattr(doctor, "_FRAME", (16, 16))
    monkeypatch.setattr(doctor, "_CASES", {"em": doctor._CASES["em"]})
    done = command("doctor", "--backend", "cupy")
    assert done.code == 0
    assert re.search(r"cupy +ok .*\n.*stand-in, sm_00.*\n +em +\de-0[5-9] without graphs, \S+ with 6 graphs", done.out)
    monkeypatch.setattr(runtime.Graph, "launch", _drifting)
    done = command("doctor", "--backend", "cupy")
    assert (done.code, "em has no graphs after RuntimeError: its first replay differs" in done.out) == (1, True)


def test_the_parts_of_a_mixed_group_come_in_few_sizes(backend):
    sizes, values = set(), np.arange(12.0)
    for count in range(1, 12):
        classes = np.random.default_rng(count).permutation(12) < count
        got = by_class(backend, classes, lambda kind, own: sizes.add(len(own)) or own + 100 * kind, values, pad=True)
        np.testing.assert_array_equal(got, values + 100 * classes)
    assert sizes == {1, 2, 4, 8, 12}
