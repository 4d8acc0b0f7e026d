import pytest

from krism.errors import InputError, KrismWarning
from krism.files.source import MAX_TEXT_BYTES
from krism.files.text import read_text

pytestmark = pytest.mark.filterwarnings("error::krism.errors.KrismWarning")

TEXT = 'name = "Müller, 5 µm"\nbands = 256\n'


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_reads_with_or_without_a_mark(tmp_path, encoding, mark):
    (tmp_path / "a").write_bytes((mark + TEXT).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize("ending", ["\r\n", "\r", "\r\r\n"])
def test_line_endings_and_padding_are_made_plain(tmp_path, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode() + b"\0\0\x1a")
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", TEXT),
        ("cp1251", "# Длина волны в нанометрах, образец\nbands = 256\n"),
        ("cp932", "# これは分光器の設定ファイルです\nbands = 256\n"),
        ("gb18030", "# 这是光谱仪的配置文件，波长范围\nbands = 256\n"),
    ],
)
def test_a_code_page_is_inferred_with_a_warning(tmp_path, encoding, text):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    with pytest.warns(KrismWarning, match="save it as UTF-8"):
        assert read_text(tmp_path / "a") == text
    assert read_text(tmp_path / "a", encoding=encoding) == text


def test_a_stray_byte_does_not_spoil_utf8(tmp_path):
    (tmp_path / "a").write_bytes("Ærø für ".encode() + b"caf\xe9")
    with pytest.warns(KrismWarning, match="stray"):
        assert read_text(tmp_path / "a") == "Ærø für café"


def test_failures_name_the_file(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        read_text(tmp_path / "absent")
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="huge: over the limit of 16 MiB"):
        read_text(tmp_path / "huge")
