"""Puts a subject's own page into the language of their browser."""

from datetime import UTC, datetime

from markupsafe import Markup, escape

from veilmq.config.page_text import ENGLISH, PLACEHOLDER, Translations
from veilmq.policy.consent.languages import DEFAULT_LANGUAGE, best_language

_ERRORS = {text.lower().rstrip("."): name for name, text in ENGLISH.items() if name.startswith("error_")}


class OwnWords:
    def __init__(self, translations: Translations, accept_language: str) -> None:
        self.language = best_language(accept_language, [DEFAULT_LANGUAGE, *translations]) or DEFAULT_LANGUAGE
        self._texts = translations.get(self.language, {})

    def __call__(self, name: str, /, **values: object) -> Markup:
        """A translation is text, so only the template can add markup."""
        parts = PLACEHOLDER.split(self._texts.get(name, ENGLISH[name]))
        return Markup().join(escape(values[part]) if index % 2 else part for index, part in enumerate(parts))

    def error(self, text: str) -> str:
        """An error that has no entry of its own is given the general one, if that is translated."""
        return self._texts.get(_ERRORS.get(text.lower(), "error_other"), text)

    def time(self, when: float | str, in_english: str) -> str:
        """Other languages get digits, which need no translation."""
        if self.language.partition("-")[0] == DEFAULT_LANGUAGE:
            return in_english
        read = datetime.fromisoformat(when) if isinstance(when, str) else datetime.fromtimestamp(when, UTC)
        return f"{read:%Y-%m-%d %H:%M:%S} UTC"
