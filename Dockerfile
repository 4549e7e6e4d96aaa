FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath \
    -ldflags "-s -w -X winnow/internal/version.release=$VERSION" -o /out/root/usr/local/bin/winnow ./cmd/winnow
RUN sh deploy/image/layout.sh /out/root && \
    go run ./deploy/notices /out/root/usr/local/bin/winnow /out/share/THIRD-PARTY-NOTICES.txt && \
    cp deploy/prometheus/alerts.yml /out/share/alerts.yml && \
    cp deploy/grafana/dashboards/winnow.json /out/share/dashboard.json && \
    mkdir /out/data

# The account is made on the builder's own platform, so that building for another needs no emulator.
FROM --platform=$BUILDPLATFORM debian:trixie-slim AS accounts
RUN echo 'redis:x:999:999::/data:/usr/sbin/nologin' >>/etc/passwd && echo 'redis:x:999:' >>/etc/group

# Debian, as under Redis's image, so that commands and health checks find the same sh, bash and grep.
FROM debian:trixie-slim
# For rediss:// URLs in winnow migrate, load and the like.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/root /
COPY --from=build /out/share /usr/share/winnow
# 999 is the Redis image's user, so a volume or a secret made for that image fits this one.
COPY --from=accounts /etc/passwd /etc/group /etc/
COPY --from=build --chown=999:999 /out/data /data
USER 999:999
WORKDIR /data
VOLUME /data

# This turns on the image's defaults: every interface, no protected mode, /data and /redis-stack.conf.
# Set a password before you publish the port beyond this host.
ENV WINNOW_IMAGE_ROOT=/
EXPOSE 6379

HEALTHCHECK --interval=10s --timeout=5s CMD ["/usr/local/bin/winnow", "ping", "--alive"]
ENTRYPOINT ["/usr/local/bin/winnow"]
