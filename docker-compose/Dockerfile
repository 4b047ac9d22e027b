ARG BUILD_IMAGE=rust:1.95-trixie
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian13:nonroot

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock build.rs ./
COPY proto proto
COPY benches benches
COPY src src
RUN cargo build --release --locked && mkdir -p /empty/hourgate

FROM ${RUNTIME_IMAGE}
COPY --from=build /src/target/release/hourgate /usr/local/bin/hourgate
# A new volume takes its owner from this folder.
COPY --from=build --chown=65532:65532 /empty/ /var/lib/
USER 65532:65532
ENV HOURGATE_CONFIG=/conf/config.toml \
    HOURGATE_STATE_DIR=/var/lib/hourgate \
    HOURGATE_XDS_ADDRESS=0.0.0.0:18000 \
    HOURGATE_ADMIN_ADDRESS=0.0.0.0:18001
ENTRYPOINT ["/usr/local/bin/hourgate"]
CMD ["serve"]
