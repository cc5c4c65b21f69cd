# A cluster to try out, with Grafana on http://127.0.0.1:3000. See docs/deployment.md.
name: treering

services:
  origin:
    image: nginx:1.28-alpine
    volumes:
      - ./origin.conf:/etc/nginx/conf.d/default.conf:ro

  cache: &node
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment: &settings
      TREERING_ORIGIN: http://origin:8000
      TREERING_CLUSTER_LISTEN: 0.0.0.0:7080
      # The service's name resolves to all its containers.
      TREERING_CLUSTER_JOIN: cache:7080
      TREERING_CLUSTER_SECRET: ${TREERING_CLUSTER_SECRET:?make one with openssl rand -hex 32}
      TREERING_ADMIN_TOKEN: ${TREERING_ADMIN_TOKEN:?make one with openssl rand -hex 32}
    deploy:
      replicas: 3
    read_only: true
    cap_drop: [ALL]
    # Longer than the longest drain.
    stop_grace_period: 55s
    depends_on: [origin]

  # Replicas cannot share a published port, so clients come through one node that is no URL's root.
  edge:
    <<: *node
    environment:
      <<: *settings
      TREERING_NODE_ROLE: edge
    deploy:
      replicas: 1
    ports:
      - 127.0.0.1:8080:8080

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../dashboards/alerts.yaml:/etc/prometheus/alerts.yaml:ro
    ports:
      - 127.0.0.1:9090:9090

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/treering/dashboards/cluster.json
    volumes:
      - ../dashboards/provisioning:/etc/grafana/provisioning:ro
      - ../dashboards:/etc/treering/dashboards:ro
    ports:
      - 127.0.0.1:3000:3000
    depends_on: [prometheus]
