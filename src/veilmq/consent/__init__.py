"""Consent, the rules around it and a subject's rights: checks what is asked, and turns it into changes."""
