# A cluster on one machine:  docker compose -f deploy/compose.yaml up -d
#
# The services a, b and c are its zones, and scaling one adds nodes to it. Only one container can publish a port,
# so the host reaches the cluster through `front`, one more node of zone a, which is never scaled.

x-container: &container
  image: ${PGRID_IMAGE:-pgrid}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-settings: &settings
  PGRID_JOIN: nodes:7600
  PGRID_SECRET_FILE: /secrets/cluster.secret
  PGRID_PASSWORD_FILE: /secrets/password

x-node: &node
  <<: *container
  pull_policy: never # keygen builds or pulls the image
  restart: unless-stopped
  depends_on:
    keygen: { condition: service_completed_successfully }
  networks:
    default: { aliases: [nodes] }
  # A container's name outlives it, unlike its host name and address, and only reverse DNS tells it that name.
  # The containers of a service share a volume, so each takes the directory of the number that ends its name.
  entrypoint: [sh, -ec]
  command:
    - |
      record=$$(getent -s dns hosts $$(hostname -i))
      name=$${record##* }
      name=$${name%%.*}
      exec pgrid node --advertise "$$name:7600" --data "/data/node-$${name##*[-_]}"

services:
  keygen:
    <<: *container
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        BUILDER: ${PGRID_BUILDER:-rust:1.95-slim-bookworm}
        BASE: ${PGRID_BASE:-debian:bookworm-slim}
    network_mode: none
    healthcheck: { disable: true }
    volumes: ["secrets:/secrets"]
    tmpfs: [/data] # or every run would leave a volume behind
    working_dir: /secrets
    entrypoint: [sh, -ec]
    command:
      - for file in cluster.secret password; do [ -e $$file ] || pgrid keygen $$file; done

  front:
    <<: *node
    environment: { <<: *settings, PGRID_ZONE: a }
    volumes: ["front:/data", "secrets:/secrets:ro"]
    ports:
      - 127.0.0.1:${PGRID_CLIENT_PORT:-7379}:7379
      - 127.0.0.1:${PGRID_HTTP_PORT:-7480}:7480

  a:
    <<: *node
    scale: ${PGRID_NODES_A:-1}
    environment: { <<: *settings, PGRID_ZONE: a }
    volumes: ["zone-a:/data", "secrets:/secrets:ro"]

  b:
    <<: *node
    scale: ${PGRID_NODES_B:-1}
    environment: { <<: *settings, PGRID_ZONE: b }
    volumes: ["zone-b:/data", "secrets:/secrets:ro"]

  c:
    <<: *node
    scale: ${PGRID_NODES_C:-1}
    environment: { <<: *settings, PGRID_ZONE: c }
    volumes: ["zone-c:/data", "secrets:/secrets:ro"]

volumes:
  secrets:
  front:
  zone-a:
  zone-b:
  zone-c:
