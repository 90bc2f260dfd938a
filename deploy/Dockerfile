# One image for servers and Ray nodes. From the top of the repository:
#     docker build -f deploy/Dockerfile -t ritz:0.1.0 .
FROM python:3.11-slim-bookworm

# KubeRay's probes call wget. Debian keeps no old versions to pin.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home ritz \
    && install -d -o ritz /var/lib/ritz /var/lib/ritz/store /var/cache/ritz

COPY . /src
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint /src/constraints.txt '/src[ray,s3]' 'ray[default]'

USER 1000
ENV RITZ_DATA_DIR=/var/lib/ritz NUMBA_CACHE_DIR=/var/cache/ritz RAY_USAGE_STATS_ENABLED=0
# On another kind of processor than this one, the kernels are compiled again at the first start.
RUN python -c "from ritz_server.execution.warming import warm_up; warm_up(2)"

EXPOSE 7878 7879
CMD ["ritz", "serve"]
