"""The audit logs every rule change and counts deliveries. It is hash-chained, signed and erasable."""
