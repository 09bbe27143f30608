# From the top of the checkout, after `mkdir -p output`:
#
#   docker compose -f docker/compose.yaml run --rm demo     # DEMO=gmsh_plate for another one
#   docker compose -f docker/compose.yaml run --rm mpi      # RANKS=4 for more ranks
#   docker compose -f docker/compose.yaml run --rm tests
#
# BASE replaces the base image. HOST_USER="$(id -u):$(id -g)" makes the output yours.
name: pgd-fenicsx

x-common: &common
  build:
    context: ..
    args:
      - BASE
  image: pgd-fenicsx
  user: ${HOST_USER:-1000:1000}
  init: true
  shm_size: 1gb # ranks talk through shared memory, and the default is 64 MB

x-output: &output
  type: bind
  source: ../output
  target: /opt/pgd-fenicsx/output
  bind:
    create_host_path: false # Docker would make it as root, and the demos could not write to it

services:
  demo:
    <<: *common
    command: ["python", "demos/${DEMO:-laminated_plate}.py"]
    volumes: [*output]
  mpi:
    <<: *common
    command: ["mpiexec", "-n", "${RANKS:-2}", "python", "demos/${DEMO:-laminated_plate}.py"]
    volumes: [*output]
  tests:
    <<: *common
    command: ["pytest"]
