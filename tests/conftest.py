import os
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

from gpudeconv.backends import backend_class
from gpudeconv.cli import main
from gpudeconv.errors import BackendUnavailableError

from .cuda import emulator, stand_in

GPU = pytest.param("cupy", marks=pytest.mark.gpu)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def build_folder(tmp_path_factory):
    """One folder for all the workers of a run."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session")
def fibres(build_folder):
    running = emulator.Emulator(emulator.build("fibres", build_folder))
    yield running
    running.close()


@pytest.fixture
def emulated_cupy(fibres):
    with stand_in.installed(fibres) as cupy:
        yield cupy


def _usable(request):
    with ExitStack() as stack:
        if request.param == "emulated":
            stack.enter_context(stand_in.installed(request.getfixturevalue("fibres")))
        name = "cupy" if request.param == "emulated" else request.param
        try:
            backend_class(name)
        except BackendUnavailableError:
            if request.param == "cupy" and os.environ.get("GPUDECONV_TEST_GPU"):
                raise  # this machine has a GPU, so a skip would hide a broken installation
            pytest.skip(f"the {name} backend cannot run on this machine")
        yield name


@pytest.fixture(params=["numpy", "numba", "torch", "emulated", GPU])
def backend(request):
    """The name of each backend. 'emulated' is the real CuPy backend over the stand-in; 'cupy' needs a GPU."""
    yield from _usable(request)


@pytest.fixture(params=["numba", "torch", "emulated", GPU])
def other_backend(request):
    """Each backend but the reference."""
    yield from _usable(request)


class _Public(type(Path())):
    def __truediv__(self, name):
        if not (path := super().__truediv__(name)).exists():
            pytest.skip(f"the public test file {name} is absent; see CONTRIBUTING.md")
        return path


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("GPUDECONV_TEST_DATA")
    if not folder or not os.path.isdir(folder):
        pytest.skip("the public test images are absent; set GPUDECONV_TEST_DATA")
    return _Public(folder).resolve()


@pytest.fixture(autouse=True, scope="session")
def _kernels_are_ready():
    """Small jobs get the default backend, whichever tests ran before."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend_class("numba"), "is_ready", lambda: True)
        yield


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `gpudeconv` in an empty folder, and return its exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return SimpleNamespace(code=code, **capsys.readouterr()._asdict())

    return run


@pytest.fixture
def restore(command):
    """Restore one file with a mild blur, and insist that it works."""

    def run(source, target, *options, psf="gaussian:1.0"):
        done = command("restore", source, "--psf", psf, "-o", target, *options)
        assert done.code == 0, done.err
        return done

    return run
