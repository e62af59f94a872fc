"""The guide to an outside audit holds with two gateways on PostgreSQL."""

import pytest

from tests.admin.test_outside_audit import go_through_the_audit
from tests.support.ward import ClosedWard


@pytest.mark.slow
def test_the_guide_with_two_gateways(serve, cleanup, tmp_path):
    go_through_the_audit(ClosedWard(serve()), ClosedWard(serve()), cleanup, tmp_path)
