# This image has never been built. docs/guides/deploying.md says how to use it, and how to give it TLS and a first admin.
ARG PYTHON=3.11

FROM python:${PYTHON}-slim AS build
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev
WORKDIR /source
COPY pyproject.toml hatch_build.py README.md ./
COPY src src
# A failure to compile must stop the build, and not leave a slower image.
RUN python -m venv /opt/veilmq && VEILMQ_COMPILE=yes /opt/veilmq/bin/pip install --no-cache-dir '.[postgres]'

FROM python:${PYTHON}-slim
RUN groupadd --gid 10001 veilmq \
    && useradd --uid 10001 --gid veilmq --no-create-home --shell /usr/sbin/nologin veilmq \
    && install --directory --owner veilmq --group veilmq --mode 0700 /data
COPY --from=build /opt/veilmq /opt/veilmq
ENV PATH=/opt/veilmq/bin:$PATH \
    VEILMQ_DATA=/data \
    VEILMQ_HOST=0.0.0.0 \
    VEILMQ_HTTP_HOST=0.0.0.0 \
    VEILMQ_HTTP_PORT=8380
USER 10001:10001
VOLUME /data
EXPOSE 1883 8380
HEALTHCHECK --interval=30s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import os, pathlib; from veilmq.client.api import Api; from veilmq.folder import DataFolder; Api.local(DataFolder(pathlib.Path(os.environ['VEILMQ_DATA'])), print).call('GET', '/healthz')"]
ENTRYPOINT ["veilmq"]
CMD ["serve"]
