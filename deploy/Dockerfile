# One image for scheduler, workers and client. From the project's root:
#   docker build -f deploy/Dockerfile -t dmove --build-arg PYTHON=3.13 --build-arg DASK=2025.9.1 .
# A client outside the image needs the same Python and Dask, so give its versions.
ARG PYTHON=3.12
FROM python:${PYTHON}-slim
ARG DASK
# rasterio's wheel needs the system's expat.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md /src/
COPY dmove /src/dmove
RUN pip install --no-cache-dir "/src[s3,gcs]" ${DASK:+distributed==$DASK} \
    && useradd --create-home --uid 1000 dmove
USER 1000
WORKDIR /home/dmove
CMD ["dmove", "--help"]
