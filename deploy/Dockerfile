# From the repository's root: docker build -f deploy/Dockerfile -t streamfuse:0.1.0 .

# Any image with Python 3.11 or later as `python`, its headers and venv module, and useradd.
ARG BASE=python:3.11-slim

FROM $BASE AS build
# The CPU build of torch: the default build brings gigabytes of GPU libraries that are never used.
# If this is empty, pip takes the default build from its usual index.
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
# For the compiled loops. A base that is not Debian's must bring its own C compiler.
RUN command -v cc || (apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev)
RUN python -m venv /opt/streamfuse
# The same range as in pyproject.toml, or the next step would replace it with the default build.
RUN /opt/streamfuse/bin/pip install ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} "torch>=2.4,<2.16"
COPY pyproject.toml README.md LICENSE /source/
COPY deploy/compile_kernels.py /source/deploy/
COPY streamfuse /source/streamfuse
ARG EXTRAS=avro,msk,protobuf
RUN /opt/streamfuse/bin/pip install "/source[$EXTRAS]"
# This fails if the loops have not been compiled.
RUN /opt/streamfuse/bin/python -W error::RuntimeWarning -c "import streamfuse.fusion.kalman"

FROM $BASE
# A named user, since torch looks the name up. The chart runs under the same number.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp streamfuse
COPY --from=build /opt/streamfuse /opt/streamfuse
ENV PATH=/opt/streamfuse/bin:$PATH
USER 10001:10001
EXPOSE 9464
ENTRYPOINT ["streamfuse"]
CMD ["run", "/etc/streamfuse/config.yaml"]
