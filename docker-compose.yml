# A stack to try things on, with no TLS and no logins. docs/guide/docker.md describes it.
name: glbstream

x-glbstream: &glbstream
  build: { context: ., dockerfile: docker/Dockerfile }
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  environment:
    GLB_BROKER: kafka:19092
    GLB_LISTEN: 0.0.0.0:6066 # within the container
    GLB_LOAD: queue
  depends_on:
    kafka: { condition: service_healthy }

x-worker: &worker
  <<: *glbstream
  stop_grace_period: 15s
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - import urllib.request as r; r.urlopen("http://127.0.0.1:6066/readyz", timeout=4)
    interval: 5s
    timeout: 5s
    start_period: 2m

x-example: &example
  <<: *glbstream
  volumes: ["./examples:/examples:ro"]
  stop_grace_period: 30s # `serve` gives its running jobs 25 s
  depends_on:
    dispatcher: { condition: service_healthy }

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      CLUSTER_ID: Z2xic3RyZWFtLWNvbXBvcw
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: CONTAINERS://0.0.0.0:19092,HOST://0.0.0.0:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: CONTAINERS://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTAINERS:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "1"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-cluster.sh, cluster-id, --bootstrap-server, "kafka:19092"]
      interval: 10s
      timeout: 20s
      start_period: 1m

  dispatcher:
    <<: *worker
    command: [worker, --role, dispatch]
    ports: ["127.0.0.1:6067:6066"]

  monitor:
    <<: *worker
    command: [worker, --role, monitor]
    ports: ["127.0.0.1:6066:6066"]

  # Three unequal machines. The pool is not told how they differ, and finds out.
  gpu:
    <<: *example
    command: [serve, --machine, gpu, --slots, "2", --, python, /examples/transcode.py]

  cpu-fast:
    <<: *example
    command: [serve, --machine, cpu-fast, --, python, /examples/transcode.py, 4k=5, hd=1.2]

  cpu-slow:
    <<: *example
    command: [serve, --machine, cpu-slow, --, python, /examples/transcode.py, 4k=10, hd=2.5]

  generator:
    <<: *example
    entrypoint: [sh, -c]
    command: ["python /examples/films.py 1e9 1.8 | glbstream submit -"]
    healthcheck:
      # Passes once its events have been through the dispatcher and the monitor.
      test: [CMD, glbstream, status, --pool, default]
      interval: 30s
      timeout: 20s
      start_period: 1m

volumes:
  kafka:
