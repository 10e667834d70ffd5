# docker build -t gpudeconv .                     for NVIDIA GPUs
# docker build -t gpudeconv:cpu --target cpu .    for any machine

FROM python:3.12-slim AS wheel
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY kernels kernels
COPY gpudeconv gpudeconv
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels .

FROM python:3.12-slim AS cpu
# Any user may write the caches, so that `docker run --user` works.
ENV NUMBA_CACHE_DIR=/cache/numba MPLCONFIGDIR=/cache/matplotlib
COPY --from=wheel /wheels /wheels
# rasterio's wheel links to the system's libexpat.
# hadolint ignore=DL3008,DL3013
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/* \
    && pip install --no-cache-dir "$(echo /wheels/*.whl)[fits,geo,zarr,microscopes,dask,plot,cameras,cloud]" \
    && gpudeconv doctor --backend numba \
    && useradd --uid 10001 --create-home gpudeconv && mkdir /data && chmod -R a+rwX /cache /data
USER 10001
WORKDIR /data
ENTRYPOINT ["gpudeconv"]
CMD ["--help"]

FROM nvidia/cuda:13.0.1-runtime-ubuntu24.04 AS cuda
ENV PATH=/opt/gpudeconv/bin:$PATH NUMBA_CACHE_DIR=/cache/numba MPLCONFIGDIR=/cache/matplotlib CUPY_CACHE_DIR=/cache/cupy
COPY --from=wheel /wheels /wheels
# The image has NVRTC and cuFFT. CuPy also needs the runtime's headers, which the cudart wheel brings.
# hadolint ignore=DL3008,DL3013
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/gpudeconv \
    && pip install --no-cache-dir "$(echo /wheels/*.whl)[fits,geo,zarr,microscopes,dask,plot,cameras,cloud]" \
        "cupy-cuda13x>=14.2" "cuda-toolkit[cudart]==13.0.*" \
    && gpudeconv doctor --backend numba \
    && useradd --uid 10001 --create-home gpudeconv && mkdir /data && chmod -R a+rwX /cache /data
USER 10001
WORKDIR /data
ENTRYPOINT ["gpudeconv"]
CMD ["--help"]
