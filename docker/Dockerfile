# From the repository's root:  docker build -f docker/Dockerfile -t treering .

FROM rust:1.95-slim-bookworm AS build
WORKDIR /build
COPY . .
RUN rustup component add llvm-tools && docker/build

FROM debian:bookworm-slim
# The roots that HTTPS origins are verified by.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /build/target/release/treering /usr/local/bin/treering
USER 65532:65532

# The defaults listen on loopback, which nothing outside a container can reach.
ENV TREERING_LISTEN=0.0.0.0:8080
ENV TREERING_ADMIN_LISTEN=0.0.0.0:9080
# Where `treering health` and the other commands ask, inside the container.
ENV TREERING_ADMIN=127.0.0.1:9080

EXPOSE 8080 9080 7080/tcp 7080/udp
HEALTHCHECK --interval=5s --timeout=3s --start-period=15s CMD ["treering", "health"]
ENTRYPOINT ["treering"]
CMD ["serve"]
