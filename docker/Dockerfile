# Build from the repository's root: docker build -f docker/Dockerfile -t rhd-dask .
FROM python:3.13-slim

COPY pyproject.toml README.md LICENSE /src/
COPY rhd_dask /src/rhd_dask
RUN python -m venv /opt/rhd && /opt/rhd/bin/pip install --no-cache-dir "/src[excel,plot,s3]"
RUN useradd --create-home --uid 10001 rhd

USER rhd
# Not the home folder: any user may run the image, and Dask's workers enter this folder.
WORKDIR /tmp
ENV PATH=/opt/rhd/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba
CMD ["rhd", "--help"]
