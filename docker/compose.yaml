# DATA is a folder with job.yaml and the curves; the results are written there.
#   DATA=$PWD/data RUN_AS=$(id -u):$(id -g) docker compose -f docker/compose.yaml run --rm job
x-rhd: &rhd
  image: rhd-dask
  build: {context: .., dockerfile: docker/Dockerfile}
  user: ${RUN_AS:-10001:10001}
  volumes: ["${DATA:?name the data folder}:/data"]

services:
  scheduler:
    <<: *rhd
    # It listens on the project's own network. The host reaches it on loopback alone.
    command: [dask, scheduler, --host, scheduler, --port, "8786", --no-dashboard]
    ports: ["127.0.0.1:8786:8786"]

  worker:
    <<: *rhd
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GB, --no-dashboard]
    depends_on: [scheduler]
    restart: on-failure
    deploy: {replicas: 2}

  job:
    <<: *rhd
    command: [rhd, reprocess, /data/job.yaml, --scheduler, "tcp://scheduler:8786"]
    depends_on: [worker]
