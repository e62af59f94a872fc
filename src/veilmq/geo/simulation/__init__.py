"""The evaluation of LA-MQTT (Montori et al.), run on the real client and matcher with no broker between."""
