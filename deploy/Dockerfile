# From the repository's root:  docker build -f deploy/Dockerfile -t pgrid .
# The base needs a C library that is at least as new as the builder's.
ARG BUILDER=rust:1.95-slim-bookworm
ARG BASE=debian:bookworm-slim

FROM ${BUILDER} AS build
WORKDIR /source
COPY . .
RUN CARGO_PROFILE_RELEASE_STRIP=true cargo install --locked --path . --root /built && rm -r target

FROM ${BASE}
# A new volume takes its owner from the directory that it is mounted on.
RUN useradd --uid 10001 --user-group --home-dir /data --shell /usr/sbin/nologin pgrid \
    && install -d -o pgrid -g pgrid -m 700 /data /secrets
COPY --from=build /built/bin/pgrid /usr/local/bin/pgrid
USER 10001:10001
WORKDIR /data

# An engine restarts whatever exits, so a node that has left stays up, or it would join again.
ENV PGRID_DATA=/data/node \
    PGRID_LISTEN=0.0.0.0:7600 \
    PGRID_CLIENT=0.0.0.0:7379 \
    PGRID_HTTP=0.0.0.0:7480 \
    PGRID_LINGER=true
VOLUME /data
EXPOSE 7600 7379 7480
HEALTHCHECK --interval=10s --timeout=10s --start-period=60s CMD ["pgrid", "status", "--ready"]
ENTRYPOINT ["pgrid"]
CMD ["node"]
