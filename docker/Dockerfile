# Build from the repository's root: docker build --file docker/Dockerfile --tag glbstream .
FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY glbstream glbstream
COPY agents agents
COPY docker/compile.py docker/
RUN python -m venv /opt/glbstream && /opt/glbstream/bin/pip install --no-cache-dir '.[msk]'
ENV NUMBA_CACHE_DIR=/var/cache/glbstream
RUN /opt/glbstream/bin/python docker/compile.py

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home glbstream
COPY --from=build /opt/glbstream /opt/glbstream
# numba reads a cache only if it may also write there.
COPY --from=build --chown=10001 /var/cache/glbstream /var/cache/glbstream
ENV PATH=/opt/glbstream/bin:$PATH NUMBA_CACHE_DIR=/var/cache/glbstream
USER 10001
WORKDIR /home/glbstream
ENTRYPOINT ["glbstream"]
CMD ["worker"]
