# hourgate, Envoy and a slow demo backend. In this folder: docker compose up --build
x-hourgate-image: &hourgate-image
  build:
    context: ..
    dockerfile: docker-compose/Dockerfile
    args:
      BUILD_IMAGE: ${HOURGATE_BUILD_IMAGE:-rust:1.95-trixie}
      RUNTIME_IMAGE: ${HOURGATE_RUNTIME_IMAGE:-gcr.io/distroless/cc-debian13:nonroot}
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped

services:
  hourgate:
    <<: *hourgate-image
    environment:
      # Add each variable that config.toml names as $env{NAME}. This one is only for the demo.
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
    # The container's host name is its id in `hourgate status`.
    command:
      - bash
      - -c
      - >-
        exec envoy --config-path /etc/envoy/envoy.yaml --service-node "envoy-$$HOSTNAME"
        --log-level warn --skip-deprecated-logs --file-flush-interval-msec 200
    volumes:
      - ./envoy.yaml:/etc/envoy/envoy.yaml:ro
      # For HTTPS: a folder that [router.keystore] names as /tls. Renewed files in it are served at once.
      - ${HOURGATE_TLS:-./tls}:/tls:ro
    ports:
      - ${GATEWAY_PORT:-9090}:9090
      - ${GATEWAY_HTTPS_PORT:-9095}:9095
    # Backends share no network with hourgate, so they cannot read the configuration from its xDS port.
    networks: [control, default]
    depends_on:
      hourgate: {condition: service_healthy}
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
