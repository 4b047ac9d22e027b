# Two replicas of hourgate. Envoy finds both under the one name, and each publishes one of the two status ports:
#
#   export COMPOSE_FILE=docker-compose.yaml:replicas.yaml STATUS_PORT=18001-18002
#   docker compose up --build --detach
#   docker compose exec hourgate hourgate status --wait --admin-address hourgate:18001 --all-replicas
services:
  hourgate:
    deploy:
      replicas: 2
    volumes:
      # With no name, each replica gets a state folder of its own. It lasts until `docker compose down`.
      - /var/lib/hourgate
