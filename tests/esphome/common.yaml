# In place of an exported network's shared/common.yaml: a host program that talks on loopback alone.
substitutions:
  network_key: a phrase for the test
host:
mdns: {disabled: true}
logger: {level: WARN}
time:
  - platform: host
udp:
  addresses: [127.0.0.1]
external_components:
  - source: ../components

api:
  batch_delay: 0ms
  actions:
    - action: mark
      variables: {serial: int}
      then:
        - delay: 2ms
        - lambda: id(mark).publish_state(serial);
    - action: feed  # Sets the clock, and publishes the node's own counter.
      variables: {now: int, total: float}
      then:
        - lambda: |-
            extern time_t test_now;
            test_now = now;
            id(${counter}).publish_state(total);

sensor:
  - {platform: template, id: mark, name: mark, update_interval: never}
