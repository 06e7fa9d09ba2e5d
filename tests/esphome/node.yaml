# One host program for every live test. test_live.py adds the guide's own block to `kriglet:`.
esphome:
  name: balcony
host:
mdns: {disabled: true}
logger:
time:
  - platform: host
    timezone: Asia/Tokyo  # No model's.

api:
  batch_delay: 0ms
  actions:
    - action: mark
      variables: {serial: int}
      then:
        - delay: 2ms
        - lambda: id(mark).publish_state(serial);
    - action: feed  # Sets the clock, and publishes the values that are not infinite.
      variables: {now: int, values: "float[]"}
      then:
        - lambda: |-
            extern time_t test_now;
            test_now = now;
            sensor::Sensor *sensors[] = {id(raw_pm25), id(humidity), id(total), id(events), id(level), id(nearby), id(station)};
            for (size_t i = 0; i < values.size(); i++) {
              if (!std::isinf(values[i])) sensors[i]->publish_state(values[i]);
            }
    - action: teach
      variables: {value: float}
      then:
        - kriglet.learn: {id: pm, value: VALUE}  # a lambda, which test_live.py puts in
    - action: forget
      then:
        - kriglet.reset: pm
    - action: say
      variables: {label: string, option: string, is_open: bool}
      then:
        - lambda: |-
            id(room).publish_state(std::string(label.c_str(), label.size()));
            id(heating).publish_state(std::string(option.c_str(), option.size()));
            id(window).publish_state(is_open);

sensor:
  - {platform: template, id: mark, name: mark, update_interval: never}
  - {platform: template, id: raw_pm25, update_interval: never}
  - {platform: template, id: humidity, update_interval: never}
  - {platform: template, id: total, update_interval: never}
  - {platform: template, id: events, update_interval: never}
  - {platform: template, id: level, update_interval: never}
  - {platform: template, id: nearby, update_interval: never}
  - {platform: template, id: station, update_interval: never}
text_sensor:
  - {platform: template, id: room, update_interval: never}
select:
  - {platform: template, id: heating, options: [eco, Comfort, boost], optimistic: true}
binary_sensor:
  - {platform: template, id: window}

kriglet:
  - model: air/esphome/components/kriglet/model.json
    time_zone: "+05:30"
    inputs:
      s0: {sensor: level}
      s1: {sensor: nearby}
    outputs:
      s0: {mean: {name: air mean}, low: {name: air low}, high: {name: air high}}
      5000,5000: {mean: {name: air place}}
  - model: city/esphome/components/kriglet/model.json
    push: {unencrypted: true}
    inputs:
      latitude: {constant: 60.0512345}
      longitude: {sensor: raw_pm25, max_age: 1s}
    mean: {name: city mean}
    std: {name: city std}
    low: {name: city low}
    high: {name: city high}
    outside: {name: city outside}
    observed: {sensor: humidity}
    surprise: {name: city surprise}
  - model: rooms/esphome/components/kriglet/model.json
    time_zone: America/New_York
    inputs:
      hour: {clock: hour_of_day}
      day: {clock: weekday}
      room: {text_sensor: room}
      heating: {select: heating}
      window: {binary_sensor: window}
      floor: {category: upper}
    mean: {name: rooms mean}
    low: {name: rooms low}
    high: {name: rooms high}
  - model: street/esphome/components/kriglet/model.json
    push: {unencrypted: true}
    inputs:
      north: {counter: total}
      south: {sensor: events}
    mean: {name: street mean}
    std: {name: street std}
    low: {name: street low}
    high: {name: street high}
    surprise: {name: street surprise}
    doubted: {name: street doubted}
