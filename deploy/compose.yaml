# docker compose -f deploy/compose.yaml up --build
#
# Status page http://localhost:8000, Grafana http://localhost:3000, Prometheus http://localhost:9090
# The page takes any name, and the token as its password: "demo", unless ONLINE_SQN_TOKEN is set.
#
# app -> server's /predict and /learn -> topic -> learners -> store -> server
name: online-sqn

x-online-sqn: &online-sqn
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

x-token: &token
  ONLINE_SQN_TOKEN: ${ONLINE_SQN_TOKEN:-demo}

x-learner: &learner
  <<: *online-sqn
  command:
    - learn
    - kafka://kafka:9092/rows
    - --store=/data/store
    - --target=y
    - --join-on=id
    - --label-wait=30s
    - --metrics-host=0.0.0.0
    - --metrics-port=9100
  volumes: ["store:/data"]
  depends_on:
    topic: {condition: service_completed_successfully}

services:
  kafka:
    image: apache/kafka:4.2.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # The producer never stops, so the disk must be bounded.
      KAFKA_LOG_RETENTION_BYTES: "268435456"
      KAFKA_LOG_SEGMENT_BYTES: "67108864"
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "localhost:9092", --list]
      interval: 10s
      timeout: 20s
      start_period: 60s

  # A learner refuses a topic that does not exist, so it is made first.
  topic:
    image: apache/kafka:4.2.0
    entrypoint: [/opt/kafka/bin/kafka-topics.sh]
    command: [--bootstrap-server, "kafka:9092", --create, --if-not-exists, --topic, rows, --partitions, "4"]
    depends_on:
      kafka: {condition: service_healthy}

  # Rows that already have their labels, as from another system.
  producer:
    <<: *online-sqn
    command: [produce, "generator:classification?rows=inf&rate=1000", "kafka://kafka:9092/rows"]
    depends_on:
      topic: {condition: service_completed_successfully}

  learner-1: *learner
  learner-2: *learner

  server:
    <<: *online-sqn
    command:
      - serve
      - /data/store
      - --host=0.0.0.0
      - --port=8000
      - --workers=2
      - --log=kafka://kafka:9092/rows
      - --target=y
      - --join-on=id
    environment: *token
    depends_on:
      topic: {condition: service_completed_successfully}
    volumes: ["store:/data:ro"]
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:8000/v2/health/ready")
      interval: 10s
      start_period: 2m

  # Asks for predictions, and reports most of their outcomes two seconds later.
  app:
    <<: *online-sqn
    command: [demo, "--send-to=http://server:8000"]
    environment: *token
    depends_on:
      server: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      # Anyone may look and nobody can sign in, which suits a port on loopback.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/online-sqn.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboard.json:/etc/dashboards/online-sqn.json:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  kafka:
  store:
