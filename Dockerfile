# The official postgres image with chase_update installed.
#   docker build --build-arg PG_MAJOR=18 --tag chase_update .
ARG PG_MAJOR=15
ARG BASE_IMAGE=docker.io/library/postgres:${PG_MAJOR}-bookworm
ARG RUST_IMAGE=docker.io/library/rust:1.95-slim-bookworm

FROM ${RUST_IMAGE} AS rust

# Built on the image that it will run on, for the same server and the same C library.
FROM ${BASE_IMAGE} AS build
ENV RUSTUP_HOME=/usr/local/rustup CARGO_HOME=/usr/local/cargo
COPY --from=rust /usr/local/rustup /usr/local/rustup
COPY --from=rust /usr/local/cargo /usr/local/cargo
WORKDIR /src
# The tools get a layer that a change to the sources leaves alone.
COPY Cargo.toml ./
COPY scripts/common.sh scripts/setup scripts/
RUN scripts/setup
COPY . .
RUN scripts/build && DESTDIR=/out scripts/install

FROM ${BASE_IMAGE}
COPY --from=build /out/ /
