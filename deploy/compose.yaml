# Two servers behind HAProxy, with one Redis and one store. docs/deployment.md says what
# deploy/secrets/ must hold. Then: REDIS_PASSWORD=... docker compose -f deploy/compose.yaml up
name: ritz

x-server: &server
  build: {context: .., dockerfile: deploy/Dockerfile}
  image: ritz:0.1.0
  restart: unless-stopped
  init: true
  stop_grace_period: 2m
  mem_limit: 10g
  depends_on: [redis]
  environment:
    RITZ_LISTEN: 0.0.0.0:7878
    RITZ_HTTP: 0.0.0.0:7879
    RITZ_INSECURE_HTTP: "true"  # the port is not published
    RITZ_MEMORY: 8G
    RITZ_REDIS: redis://:${REDIS_PASSWORD:?}@redis:6379
    RITZ_STORE: /var/lib/ritz/store
    RITZ_TOKENS: /etc/ritz/tokens.json
    RITZ_TLS_CERT: /etc/ritz/server.pem
    RITZ_TLS_KEY: /etc/ritz/server.pem.key
  volumes:
    - store:/var/lib/ritz/store
    - ./secrets:/etc/ritz:ro  # the folder, since `ritz token` replaces its file
  healthcheck:
    test: [CMD, wget, -qO-, "http://127.0.0.1:7879/ready"]
    start_period: 3m

services:
  ritz-1: *server
  ritz-2: *server

  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?}"]

  haproxy:
    image: haproxy:2.8
    restart: unless-stopped
    user: "1000"  # the owner of the secrets
    depends_on: [ritz-1, ritz-2]
    ports: ["7878:7878"]
    environment:
      RITZ_DNS: 127.0.0.11:53  # Docker's DNS server
      RITZ_TLS_NAME: ${RITZ_TLS_NAME:?the name in the certificate}
    volumes:
      - ./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
      - ./secrets:/etc/ritz:ro

volumes:
  store:
