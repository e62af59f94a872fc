"""The HTTP side: the admin API, through which the command line acts, and the authority."""
