# One small image, with `troth` and `troth-operator`, no shell and no root.
ARG BASE=gcr.io/distroless/cc-debian12:nonroot

FROM rust:1.95-bookworm AS compile
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/source/target \
    cargo build --release --locked -p troth-cli -p troth-operator \
    && install -D -t /programs target/release/troth target/release/troth-operator

FROM scratch AS build
COPY --from=compile /programs/ /

FROM $BASE
COPY --from=build /troth /troth-operator /usr/local/bin/
USER 65532:65532
EXPOSE 7654 7655
ENTRYPOINT ["troth"]
