import trustme


class Authority:
    """A throwaway certificate authority, whose files lie in `folder`."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._authority = folder, trustme.CA()
        self.ca_file = folder / "ca.pem"
        self._authority.cert_pem.write_to_path(self.ca_file)

    def issue(self, name, **options):
        """For a host, an IP address or a client. The same name again replaces its files."""
        host = name if name.replace("-", "").replace(".", "").replace(":", "").isalnum() else "client.invalid"
        issued = self._authority.issue_cert(host, common_name=name, **options)
        stem = name.encode().hex() if host != name else name
        cert_file, key_file = self._folder / f"{stem}.crt", self._folder / f"{stem}.key"
        issued.cert_chain_pems[0].write_to_path(cert_file)
        issued.private_key_pem.write_to_path(key_file)
        return cert_file, key_file
