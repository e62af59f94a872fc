"""This package knows Sparkplug B: its topics, its protobuf messages and the aliases of its births."""
