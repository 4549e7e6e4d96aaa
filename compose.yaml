# winnow in the place of a stack's Redis.
#
#   docker compose up -d                          winnow alone
#   docker compose --profile monitoring up -d     with Prometheus (localhost:9090) and Grafana (localhost:3000)
#   WINNOW_REQUIREPASS=secret docker compose up -d    with a password; a .env file can hold it too
#
# Ports are published on 127.0.0.1 only. Set a password before you change that.
services:
  winnow:
    build: .
    restart: unless-stopped
    environment: # any setting of config.yaml can go here
      WINNOW_REQUIREPASS: ${WINNOW_REQUIREPASS:-}
      WINNOW_METRICS_ADDR: ":9121"
    ports:
      - "127.0.0.1:6379:6379"
    networks:
      default:
        aliases: [redis] # services that connect to redis:6379 need no change
    volumes:
      - winnow-data:/data
    stop_grace_period: 5m # time to save the last snapshot

  prometheus:
    profiles: [monitoring]
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports:
      - "127.0.0.1:9090:9090"
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus-data:/prometheus

  grafana:
    profiles: [monitoring]
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    depends_on: [prometheus]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true" # to look, not to change
    ports:
      - "127.0.0.1:3000:3000"
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/var/lib/grafana/dashboards:ro

volumes:
  winnow-data:
  prometheus-data:
