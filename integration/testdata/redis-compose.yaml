# The ways in which Compose files start and check Redis. Each service must come up on the image with
# the password sesame, and pass its check. PORT, ROOT and FILE stand for a free port, the image's root and x-file.
services:
  variables:
    environment:
      - REDIS_ARGS=--save 60 1000 --appendonly yes --requirepass sesame --port PORT
      - REDISBLOOM_ARGS=ERROR_RATE 0.001 INITIAL_SIZE 400
    healthcheck:
      test: [CMD-SHELL, "redis-cli -p PORT -a sesame ping | grep PONG"]
    x-settings: {save: 60 1000, bf-error-rate: "0.001", bf-initial-size: "400"}
  string:
    command: redis-server --port PORT --save "" --requirepass sesame --loadmodule /usr/lib/redis/modules/redisbloom.so
    healthcheck:
      test: [CMD, redis-cli, -p, PORT, --raw, incr, ping]
    x-settings: {save: ""}
  list-of-lines:
    command: [redis-server, --port PORT, --requirepass sesame, --maxmemory 64mb, --maxmemory-policy allkeys-lru]
    environment: [REDISCLI_AUTH=sesame]
    healthcheck:
      test: [CMD, redis-cli, -e, -h, localhost, -p, PORT, ping]
    x-settings: {maxmemory: "67108864", maxmemory-policy: noeviction}
  options-only:
    command: --port PORT --save 20 1 --requirepass sesame
    healthcheck:
      test: [CMD-SHELL, '[ "$(redis-cli -u redis://default:sesame@127.0.0.1:PORT/1 ping)" = PONG ]']
    x-settings: {save: 20 1}
  shell:
    command: [sh, -c, 'exec docker-entrypoint.sh redis-server --port PORT --requirepass "$REDIS_PASSWORD"']
    environment: [REDIS_PASSWORD=sesame]
    healthcheck:
      test: [CMD, bash, -c, 'redis-cli --no-auth-warning -p PORT -a "$REDIS_PASSWORD" info persistence | grep -q loading:0']
  named-file:
    command: /opt/redis-stack/bin/redis-stack-server FILE --timeout 90
    x-file: "port PORT\nrequirepass 'sesame'\ntimeout 5\ndaemonize yes\n"
    healthcheck:
      test: [CMD-SHELL, "printf 'AUTH sesame\\nPING\\n' | redis-cli -p PORT | grep PONG"]
    x-settings: {timeout: "90"}
  stack-file:
    command: ROOT/entrypoint.sh
    x-file-name: redis-stack.conf
    x-file: "port PORT\ndir /var/lib/redis\nuser default on >sesame ~* &* +@all\nuser check on >pw +ping\n"
    healthcheck:
      test: [CMD, redis-cli, -e, -p, PORT, --user, check, --pass, pw, ping]
