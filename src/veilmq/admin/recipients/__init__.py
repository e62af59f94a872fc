"""Recipients hear of consents and erasures, by webhook and by MQTT notice, and can confirm an erasure."""
