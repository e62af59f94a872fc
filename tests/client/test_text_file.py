"""Text files in the encodings that editors and spreadsheets save."""

import pytest

from veilmq.text_file import read_table_text


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Иван", "utf-8"), ("Иван", "utf-8-sig"), ("Иван", "utf-16"), ("Søren", "utf-8"), ("Søren", "cp1252")],
)
def test_a_name_in_a_table_is_read_as_it_was_written(name, encoding, tmp_path, capsys):
    text = f"subject\tpurpose\tstatus\n{name}\tresearch\twithdrawn\n"
    (path := tmp_path / "consents.csv").write_text(text, encoding, newline="\r\n")
    assert read_table_text(path, 1000) == text
    assert ("Windows-1252" in capsys.readouterr().err) == (encoding == "cp1252")
