"""The care home's policy file. Each view lists what it keeps, because new firmware adds fields."""

POLICY = """
version = 1
purposes = [
  { path = "care", basis = "vital-interests", description = "Noticing when a resident needs help" },
  { path = "research", description = "The university's study of daily activity in old age" },
]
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

[record]
controller = { name = "Example Care Home", contact = "office@care-home.example" }
representative = { name = "none" }
data_protection_officer = { name = "The home's data protection office", contact = "dpo@care-home.example" }
security_measures = ["Each reader has its own login", "Deliveries and changes are audited"]
recipients = [
  { reader = "staff", category = "The home's care staff", third_country = "none" },
  { reader = "university", category = "Research institution", third_country = "none" },
]

[[record.purposes]]
path = "care"
subject_categories = ["Residents"]
data_categories = ["Presence in the room", "Use of water and power", "Health: pulse and steps"]
time_limit = "30 days"

[[record.purposes]]
path = "research"
subject_categories = ["Residents who have consented"]
data_categories = ["Coarse presence and use of utilities", "Health: rounded pulse and steps"]
time_limit = "Until the study ends, or consent is withdrawn"
security_measures = ["Devices are pseudonymised, and readings are rounded"]
"""
