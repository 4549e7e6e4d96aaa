# A replicated group of three: see docs/groups.md.
#
#   export WINNOW_GROUP_SECRET=$(openssl rand -hex 32)    keep it; a .env file beside this one can hold it
#   docker compose -f deploy/compose-group.yaml up -d
#   docker compose -f deploy/compose-group.yaml exec winnow-1 winnow group status
#
# On one host the group outlives a crash or an upgrade of a member, but not the loss of the host.
# Ports are published on 127.0.0.1 only. Set WINNOW_REQUIREPASS before you change that.
# Sentinel clients are sent to the announced names, so they must run in this network.
name: winnow-group

x-settings: &settings # any setting of config.yaml can go here
  WINNOW_GROUP_MEMBERS: winnow-1:6379,winnow-2:6379,winnow-3:6379
  WINNOW_GROUP_SECRET: ${WINNOW_GROUP_SECRET:?choose a long, random one}
  WINNOW_REQUIREPASS: ${WINNOW_REQUIREPASS:-}
  WINNOW_METRICS_ADDR: ":9121"

x-member: &member
  build: ..
  restart: unless-stopped
  networks:
    default:
      aliases: [redis] # services that connect to redis:6379 reach any member
  stop_grace_period: 5m # time to hand over, and to save the last snapshot

services:
  winnow-1:
    <<: *member
    environment:
      <<: *settings
      WINNOW_ANNOUNCE: winnow-1:6379
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["data-1:/data"]

  winnow-2:
    <<: *member
    environment:
      <<: *settings
      WINNOW_ANNOUNCE: winnow-2:6379
    ports: ["127.0.0.1:6380:6379"]
    volumes: ["data-2:/data"]

  winnow-3:
    <<: *member
    environment:
      <<: *settings
      WINNOW_ANNOUNCE: winnow-3:6379
    ports: ["127.0.0.1:6381:6379"]
    volumes: ["data-3:/data"]

volumes:
  data-1:
  data-2:
  data-3:
