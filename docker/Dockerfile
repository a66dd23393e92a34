# From the repository's root: docker build -f docker/Dockerfile -t rtclean .
# BASE needs Python 3.11 or later with venv, and glibc 2.35 or later for pylsl.
ARG BASE=python:3.12-slim

FROM ${BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
# The dependencies have a layer of their own, which a change of the code leaves alone.
COPY pyproject.toml .
RUN python3 -m venv /opt/rtclean \
 && python3 -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > /tmp/requirements.txt \
 && /opt/rtclean/bin/pip install --no-compile --only-binary :all: -r /tmp/requirements.txt
COPY docker/prune.sh .
RUN sh prune.sh /opt/rtclean/lib/python3*/site-packages
COPY . .
RUN /opt/rtclean/bin/pip install --no-compile --no-deps . \
 && /opt/rtclean/bin/pip uninstall --yes pip \
 && find /opt/rtclean -name __pycache__ -prune -exec rm -r {} +

FROM ${BASE}
COPY --from=build /opt/rtclean /opt/rtclean
# This keeps LSL on one computer. Mount the lab's own file over it to reach others.
COPY docker/lsl_api.cfg /etc/lsl_api/lsl_api.cfg
COPY docker/precompile.py /opt/rtclean/
ENV PATH=/opt/rtclean/bin:$PATH \
    LSLAPICFG=/etc/lsl_api/lsl_api.cfg \
    NUMBA_CACHE_DIR=/var/cache/rtclean \
    ORT_DISABLE_TELEMETRY=1 \
    HOME=/tmp \
    HEALTH_PORT=8080
# The cache is writable by all, since `--user` may name anyone and another processor compiles afresh.
RUN useradd --uid 10001 --no-create-home rtclean \
 && install -d -o rtclean /data \
 && chmod -R a+rX /etc/lsl_api \
 && HOME=/tmp/build python3 /opt/rtclean/precompile.py \
 && rm -rf /tmp/build \
 && chmod -R a+rwX /var/cache/rtclean
USER 10001
WORKDIR /data
# Needs `--dashboard $HEALTH_PORT`. Not urllib, which would go through any proxy in the environment.
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s --retries=2 \
    CMD ["python3", "-S", "-c", "import http.client, os, sys; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['HEALTH_PORT'])); c.request('GET', '/healthz'); r = c.getresponse(); print(r.read().decode(), end=''); sys.exit(r.status != 200)"]
ENTRYPOINT ["rtclean"]
CMD ["--help"]
