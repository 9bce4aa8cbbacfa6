# Build from the repository's root: docker build -f docker/Dockerfile -t xorcast .
FROM python:3.12-slim AS build
COPY . /source
RUN python -m venv /opt/xorcast && /opt/xorcast/bin/pip install --no-cache-dir -c /source/constraints.txt /source

FROM python:3.12-slim
COPY --from=build /opt/xorcast /opt/xorcast
RUN useradd --create-home --uid 1000 xorcast && chown xorcast /srv
ENV PATH=/opt/xorcast/bin:$PATH
USER 1000
WORKDIR /srv
# The demo compiles the packet loops for this CPU. On another one they are compiled again at the first start.
RUN xorcast demo --json
CMD ["xorcast", "--help"]
