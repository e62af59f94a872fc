"""`veilmq doctor` checks an upstream broker, or Mosquitto's configuration."""

from dataclasses import asdict
from pathlib import Path

from veilmq.cli.common import Config, Data, Json, call, print_list
from veilmq.errors import SettingsError, VeilmqError


def doctor(
    *,
    upstream: str | None = None,
    mosquitto_conf: Path | None = None,
    config: Config = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Test the upstream broker's features, and check whether clients or bridges could bypass the gateway.

    Args:
        upstream: Test the broker at this URL. Default: the one in the settings, or else the running server's.
        mosquitto_conf: Check this mosquitto.conf instead, and print the bridges that replace its own.
    """
    from veilmq.config.loading import load_settings
    from veilmq.doctor.checks import examine
    from veilmq.doctor.mosquitto_checks import examine_conf
    from veilmq.upstream.access import UpstreamAccess

    if upstream and mosquitto_conf:
        raise SettingsError("--mosquitto-conf contacts no broker: run it and --upstream one after the other")
    settings = load_settings(config, {"upstream": upstream, "data": data})
    access = UpstreamAccess.of(settings)
    if mosquitto_conf:
        account = access.username if access else None
        findings = [asdict(finding) for finding in examine_conf(mosquitto_conf.expanduser(), account)]
    elif access:
        findings = [asdict(finding) for finding in examine(access)]
    else:
        findings = call(settings.data, "POST", "doctor")
    print_list(findings, ("status", "check", "detail"), "Nothing was checked.", as_json=as_json)
    if not as_json and (tables := [one["replacement"] for one in findings if "replacement" in one]):
        print("\n# Add this at the end of the gateway's configuration.\n", *tables, sep="\n", end="")
    if failed := dict.fromkeys(one["check"] for one in findings if one["status"] == "failed"):
        raise VeilmqError(f"failed: {', '.join(failed)}")
