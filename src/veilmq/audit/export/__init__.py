"""The audit as a file that verifies elsewhere. docs/internals/audit-export.md specifies it."""
