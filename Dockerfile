# Any Debian-like base with Python 3.11 or later, and its venv module, will do.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
RUN python3 -m venv /opt/wrf
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY app app
COPY engine engine
COPY migrations migrations
COPY models_store models_store
RUN /opt/wrf/bin/pip install --no-cache-dir --constraint constraints.txt '.[postgres,s3]'

# Kernels are compiled here, for any processor of this architecture. numba may check a source
# file's time, of which an image keeps only whole seconds.
COPY docker docker
RUN find /opt/wrf/lib/*/site-packages/engine -name '*.py' -exec touch -d 2000-01-01 {} + \
 && NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/opt/wrf/kernels /opt/wrf/bin/python docker/precompile.py \
 && chmod -R a+rX /opt/wrf/kernels \
 && install -m 755 docker/wrf-* /opt/wrf/bin

FROM ${BASE_IMAGE}
# OpenShift runs an image under an arbitrary user in group 0.
RUN useradd --uid 10001 --no-create-home wrf \
 && install -d -o wrf -g 0 -m 2775 /data /run/secrets/wrf
COPY --from=build /opt/wrf /opt/wrf
ENV PATH=/opt/wrf/bin:$PATH \
    NUMBA_CPU_NAME=generic \
    NUMBA_CACHE_DIR=/tmp/kernels \
    WRF_HOME=/data \
    WRF_HOST=0.0.0.0
USER 10001
WORKDIR /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["wrf-health"]
ENTRYPOINT ["wrf-start"]
CMD ["wrf", "serve"]
