# Build from the repository's root: docker build -f docker/Dockerfile -t xorcast .
# Unlike the slim image, this one has a C compiler.
FROM python:3.13 AS build
COPY . /source
RUN python -m venv /opt/xorcast \
    && XORCAST_BUILD=compiled /opt/xorcast/bin/pip install --no-cache-dir -c /source/constraints.txt /source

FROM python:3.13-slim
COPY --from=build /opt/xorcast /opt/xorcast
RUN useradd --create-home --uid 1000 xorcast && chown xorcast /srv
ENV PATH=/opt/xorcast/bin:$PATH
USER 1000
WORKDIR /srv
CMD ["xorcast", "--help"]
