# No default_config, so nothing is discovered and nothing is fetched. The entities are those of support/hubs.py.
http:
  server_host: 127.0.0.1
  server_port: PORT
api:

input_number:
  battery_power: { min: 0, max: 5, step: 0.1, unit_of_measurement: kW }
  current: { min: 6, max: 16, step: 1, initial: 16, unit_of_measurement: A }
input_select:
  battery_mode: { options: [Self-use, Charge, Discharge] }
input_boolean:
  charger:
  meter_works: { initial: true }

template:
  - sensor:
      - { name: pv, unit_of_measurement: W, state: "500" }
      - { name: soc, unit_of_measurement: "%", state: "40" }
      - name: battery
        unit_of_measurement: W
        state: >
          {{ {'Charge': 1000, 'Discharge': -1000}.get(states('input_select.battery_mode'), 0)
             * states('input_number.battery_power') | float(0) }}
      - name: charger
        unit_of_measurement: W
        state: "{{ 690 * states('input_number.current') | float(0) if is_state('input_boolean.charger', 'on') else 0 }}"
      - name: grid
        unit_of_measurement: kW
        availability: "{{ is_state('input_boolean.meter_works', 'on') }}"
        state: "{{ (840 + states('sensor.battery') | float(0) + states('sensor.charger') | float(0)) / 1000 }}"
    binary_sensor:
      - { name: plug, state: "on" }
  - select:
      - name: mode
        state: "{{ states('input_select.battery_mode') }}"
        options: "{{ state_attr('input_select.battery_mode', 'options') }}"
        select_option:
          - { service: input_select.select_option, data: { entity_id: input_select.battery_mode, option: "{{ option }}" } }
    number:
      - name: power
        state: "{{ states('input_number.battery_power') }}"
        step: "0.1"
        max: "5"
        set_value:
          - { service: input_number.set_value, data: { entity_id: input_number.battery_power, value: "{{ value }}" } }

switch:
  - platform: template
    switches:
      charger:
        value_template: "{{ is_state('input_boolean.charger', 'on') }}"
        turn_on: [{ service: input_boolean.turn_on, data: { entity_id: input_boolean.charger } }]
        turn_off: [{ service: input_boolean.turn_off, data: { entity_id: input_boolean.charger } }]
