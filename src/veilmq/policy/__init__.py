"""Who may have which message for what: a request goes in, a verdict with its reason comes out."""
