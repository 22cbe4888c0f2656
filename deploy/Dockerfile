# From the repository's root: docker build -f deploy/Dockerfile -t tiergate .
FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN make build-pgo

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/tiergate
COPY --from=build /src/target/pgo/tiergate /usr/local/bin/tiergate
USER 10001:10001
# Mount the folder with gateway.toml here.
WORKDIR /etc/tiergate
VOLUME /var/lib/tiergate
EXPOSE 8080 9090
ENTRYPOINT ["tiergate"]
CMD ["run"]
