# From the top of the repository: docker build -f deploy/Dockerfile -t REGISTRY/distpc:TAG .
FROM python:3.11.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY distpc distpc
RUN python -m venv /opt/distpc \
 && /opt/distpc/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11.11-slim-bookworm
COPY --from=build /opt/distpc /opt/distpc
# Only /tmp is written to. Workers keep their shards in memory, so they must not spill or pause.
ENV PATH=/opt/distpc/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    DASK_TEMPORARY_DIRECTORY=/tmp \
    DASK_DISTRIBUTED__SCHEDULER__ACTIVE_MEMORY_MANAGER__START=False \
    DASK_DISTRIBUTED__WORKER__MEMORY__TARGET=False \
    DASK_DISTRIBUTED__WORKER__MEMORY__SPILL=False \
    DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False
RUN useradd --uid 10001 --no-create-home --home-dir /tmp distpc
USER 10001
WORKDIR /tmp
# No ENTRYPOINT: the Dask operator runs its scheduler and workers in this image too.
CMD ["distpc", "--help"]
