# hourgate, Envoy and a slow demo backend. In this folder: docker compose up --build
x-hourgate-image: &hourgate-image
  build:
    context: ..
    dockerfile: docker-compose/Dockerfile
    args:
      BUILD_IMAGE: ${HOURGATE_BUILD_IMAGE:-rust:1.95-bookworm}
      RUNTIME_IMAGE: ${HOURGATE_RUNTIME_IMAGE:-gcr.io/distroless/cc-debian12:nonroot}
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped

services:
  hourgate:
    <<: *hourgate-image
    environment:
      CC_APIS_DEMO_YAML_URLS: http://backend:8080
    volumes:
      # The folder and not its files: a mounted file does not follow an editor that saves by renaming.
      - ${HOURGATE_CONF:-../conf}:/conf:ro
      - state:/var/lib/hourgate
    ports:
      # The status page. The xDS port is not published.
      - 127.0.0.1:${STATUS_PORT:-18001}:18001
    networks: [control]
    healthcheck:
      test: [CMD, hourgate, probe, "http://127.0.0.1:18001/readyz"]
      interval: 2s
      retries: 30

  envoy:
    image: ${ENVOY_IMAGE:-envoyproxy/envoy:v1.40.2}
    command: [envoy, --config-path, /etc/envoy/envoy.yaml, --log-level, warn, --file-flush-interval-msec, "1000"]
    volumes:
      - ./envoy.yaml:/etc/envoy/envoy.yaml:ro
    ports:
      - ${GATEWAY_PORT:-9090}:9090
    # Backends share no network with hourgate, so they cannot read the configuration from its xDS port.
    networks: [control, default]
    depends_on: [hourgate]
    restart: unless-stopped
    healthcheck:
      # The image has bash, but no curl.
      test:
        - CMD
        - bash
        - -c
        - exec 3<>/dev/tcp/127.0.0.1/9901 && printf 'GET /ready HTTP/1.1\r\nHost:envoy\r\n\r\n' >&3 && read -r _ status _ <&3 && ((status == 200))
      interval: 2s
      retries: 30

  backend:
    <<: *hourgate-image
    command: [demo-backend, --address, "0.0.0.0:8080"]
    healthcheck:
      test: [CMD, hourgate, probe, "http://127.0.0.1:8080/"]
      interval: 2s
      retries: 30

networks:
  control:

volumes:
  state:
