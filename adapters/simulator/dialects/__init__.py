"""The field's side of each way of speaking over MQTT: native, mapped and Sparkplug B. No I/O."""
