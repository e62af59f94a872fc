"""A care home's staff get every message, and a university gets coarse, pseudonymous data with consent."""

from veilmq.demo.care_home.story import run

__all__ = ["run"]
