"""`veilmq doctor` checks an upstream broker."""

from dataclasses import asdict

from veilmq.cli.common import Config, Data, Json, call, print_list
from veilmq.errors import VeilmqError


def doctor(
    *, upstream: str | None = None, config: Config = None, as_json: Json = False, data: Data = None
) -> None:
    """Test the upstream broker's features, and check whether clients could bypass the gateway.

    Args:
        upstream: Test the broker at this URL. Default: the one in the settings, or else the running server's.
    """
    from veilmq.config.loading import load_settings
    from veilmq.doctor.checks import examine
    from veilmq.upstream.access import UpstreamAccess

    settings = load_settings(config, {"upstream": upstream, "data": data})
    if access := UpstreamAccess.of(settings):
        findings = [asdict(finding) for finding in examine(access)]
    else:
        findings = call(settings.data, "POST", "doctor")
    print_list(findings, ("status", "check", "detail"), "Nothing was checked.", as_json=as_json)
    if failed := [one["check"] for one in findings if one["status"] == "failed"]:
        raise VeilmqError(f"failed: {', '.join(failed)}")
