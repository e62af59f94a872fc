"""The record of processing activities, as in Article 30(1) of the GDPR."""
