# A scheduler, workers and an S3-compatible store on one machine. docs/clusters.md says how to use it.
# The network is internal and no port is published, so nothing outside can reach the scheduler.
name: dmove

x-keys: &keys
  AWS_ACCESS_KEY_ID: ${DMOVE_STORE_KEY:?choose a key for the store}
  AWS_SECRET_ACCESS_KEY: ${DMOVE_STORE_SECRET:?choose a secret for the store}

x-dmove: &dmove
  # No `image`: Compose refuses to build one tag for several services. Their images share every layer.
  build: {context: .., dockerfile: deploy/Dockerfile}
  networks: [cluster]
  environment:
    <<: *keys
    AWS_ENDPOINT_URL: http://store:8333
    AWS_DEFAULT_REGION: us-east-1
    AWS_EC2_METADATA_DISABLED: "true"

services:
  store:
    image: chrislusf/seaweedfs:4.00
    command: [server, -dir=/data, -s3, -master.volumeSizeLimitMB=1024]
    environment: *keys
    networks: [cluster]
    volumes: [store:/data]
    restart: unless-stopped

  bucket:
    <<: *dmove
    command: [python, -c, "import s3fs; s3fs.S3FileSystem().makedirs('dmove', exist_ok=True)"]
    depends_on: [store]
    restart: on-failure

  scheduler:
    <<: *dmove
    command: [dask, scheduler, --no-dashboard]
    restart: unless-stopped

  worker:
    <<: *dmove
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB, --no-dashboard]
    depends_on: [scheduler]
    deploy: {replicas: 2}
    restart: unless-stopped

  client:
    <<: *dmove
    profiles: [client]
    entrypoint: [dmove]
    command: [--help]
    working_dir: /data
    volumes: ["${DMOVE_DATA:-.}:/data"]
    depends_on:
      bucket: {condition: service_completed_successfully}
      worker: {condition: service_started}

networks:
  cluster: {internal: true}

volumes:
  store: {}
