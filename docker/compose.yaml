# Three clients that each hold the other two's files, so one XOR serves them all.
#   docker compose -f docker/compose.yaml run --build --rm verify
name: xorcast

x-xorcast: &xorcast
  image: xorcast
  pull_policy: never
  volumes: ["data:/srv", ".:/mnt:ro"]
  depends_on:
    broker: { condition: service_started }
    prepare: { condition: service_completed_successfully }

services:
  broker:
    image: eclipse-mosquitto:2
    command: mosquitto -c /mnt/mosquitto.conf
    volumes: [".:/mnt:ro"]
  prepare:
    <<: *xorcast
    build: { context: .., dockerfile: docker/Dockerfile }
    pull_policy: build
    depends_on: {}
    command: python /mnt/swap.py prepare
  station:
    <<: *xorcast
    command: >-
      xorcast station /srv/library --interface eth0 --broker mqtt://broker --key-file /srv/key
      --wait 3 --once --report /srv/report.json
  alice:
    <<: *xorcast
    command: xorcast client mqtt://broker --key-file /srv/key --name alice --want alice.bin --into /srv/alice
  bob:
    <<: *xorcast
    command: xorcast client mqtt://broker --key-file /srv/key --name bob --want bob.bin --into /srv/bob
  carol:
    <<: *xorcast
    command: xorcast client mqtt://broker --key-file /srv/key --name carol --want carol.bin --into /srv/carol
  verify:
    <<: *xorcast
    command: python /mnt/swap.py verify
    depends_on:
      station: { condition: service_completed_successfully }
      alice: { condition: service_completed_successfully }
      bob: { condition: service_completed_successfully }
      carol: { condition: service_completed_successfully }

volumes:
  data:
