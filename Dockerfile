FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath \
    -ldflags "-s -w -X winnow/internal/version.release=$VERSION" -o /out/winnow ./cmd/winnow
RUN go run ./deploy/notices /out/winnow /out/share/THIRD-PARTY-NOTICES.txt && \
    cp deploy/prometheus/alerts.yml /out/share/alerts.yml && \
    cp deploy/grafana/dashboards/winnow.json /out/share/dashboard.json && \
    mkdir /out/data

FROM scratch
# For rediss:// URLs in winnow migrate, load and the like.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/winnow /usr/local/bin/winnow
COPY --from=build /out/share /usr/share/winnow
# 999 is the Redis image's user, so a volume or a secret made for that image fits this one.
COPY --from=build --chown=999:999 /out/data /data
USER 999:999
WORKDIR /data
VOLUME /data

# Sibling containers connect without a password, as they do to the Redis image.
# Set WINNOW_REQUIREPASS before you publish the port beyond this host.
ENV WINNOW_BIND=0.0.0.0 WINNOW_PROTECTED_MODE=no WINNOW_DIR=/data
EXPOSE 6379

# The check cannot see the server's flags: change the port with WINNOW_PORT.
HEALTHCHECK --interval=10s --timeout=5s CMD ["/usr/local/bin/winnow", "ping", "--alive"]
ENTRYPOINT ["/usr/local/bin/winnow"]
