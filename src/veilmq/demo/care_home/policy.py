"""The care home's policy file. Each view lists what it keeps, because new firmware adds fields."""

POLICY = """
version = 1
purposes = [{ path = "care", basis = "vital-interests" }, { path = "research" }]
reservations = [
  { filter = "#", allow = ["care"], max_age = "30d" },
  { filter = "zigbee2mqtt/+", allow = ["research"] },
  { filter = "tele/+/SENSOR", allow = ["research"] },
  { filter = "shellies/+/sensor/temperature", allow = ["research"] },
  { filter = "+/events/rpc", allow = ["research"] },
  { filter = "application/+/device/+/event/up", allow = ["research"] },
  { filter = "gw/+/status", allow = ["research"] },
  { filter = "demo/end", allow = ["research"] },
]
subject_fields = [
  { filter = "application/+/device/+/event/+", id = "deviceInfo.devEui" },
  { filter = "gw/+/status", id = "mac", each = "." },
]

[[views]]
filter = "zigbee2mqtt/+"
purpose = "research"
keep = ["occupancy", "last_seen"]
round_time = { last_seen = "15m" }
pseudonymise_levels = [2]

[[views]]
filter = "tele/+/SENSOR"
purpose = "research"
keep = ["Time", "Total_in"]
round = { Total_in = 0 }
round_time = { Time = "15m" }
pseudonymise_levels = [2]

[[views]]
filter = "shellies/+/sensor/temperature"
purpose = "research"
round = { "." = 0 }
pseudonymise_levels = [2]

[[views]]
filter = "+/events/rpc"
purpose = "research"
keep = ["src", "params.ts", "params.switch:0.output"]
round_time = { "params.ts" = "15m" }
pseudonymise = ["src"]
pseudonymise_levels = [1]

[[views]]
filter = "application/+/device/+/event/up"
purpose = "research"
keep = ["time", "object.steps"]
round = { "object.steps" = -2 }
round_time = { time = "15m" }
pseudonymise_levels = [4]

[[views]]
filter = "gw/+/status"
purpose = "research"
keep = ["timestamp", "mac", "pulse"]
round = { pulse = -1 }
round_time = { timestamp = "15m" }
pseudonymise = ["mac"]
pseudonymise_levels = [2]
"""
