import pytest

from gsstream.errors import InputError
from gsstream.formats.storage.text import MAX_TOML_BYTES, read_toml

TEXT = '# Größe\nalpha = 1.2\nname = "a # b"\n'
TABLE = {"alpha": 1.2, "name": "a # b"}


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]
)
def test_toml_as_editors_save_it(tmp_path, caplog, encoding, line_end):
    (tmp_path / "m.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert (read_toml(tmp_path / "m.toml"), caplog.messages) == (TABLE, [])


def test_a_code_page_in_a_value_is_not_guessed_silently(tmp_path, caplog):
    (tmp_path / "m.toml").write_bytes('\nsite = "Málaga"'.encode("cp1252"))
    assert read_toml(tmp_path / "m.toml") == {"site": "Málaga"}
    assert "line 2 is not UTF-8" in caplog.text


def test_pasted_spaces_count_as_spaces_outside_strings(tmp_path):
    (tmp_path / "m.toml").write_text("a\xa0=\xa0'b\xa0c'", encoding="utf-8")
    assert read_toml(tmp_path / "m.toml") == {"a": "b\xa0c"}


REFUSED = {
    "line 2: .*decimals take a point": "a = 1\nb = 1,5\n",
    "line 1: .*straight quotes": "kind = “gs”",
    "line 1: .*single quotes": r'out = "C:\Users\x.wav"',
    "line 2: ": "a = 1\nb = [1,",
    "nested more": "a = " + "[" * 5000 + "]" * 5000,
    "nested more than": "a = " + "[" * 40 + "]" * 40,
    "nested more than 32": "a" + ".a" * 100_000 + " = 1",
    "limit": "#" * (MAX_TOML_BYTES + 1),
    "digits": "a = " + "1" * 5000,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_errors_name_the_file_and_the_cause(tmp_path, cause):
    (tmp_path / "m.toml").write_text(REFUSED[cause], encoding="utf-8")
    with pytest.raises(InputError, match=rf"m\.toml: .*{cause}"):
        read_toml(tmp_path / "m.toml")
