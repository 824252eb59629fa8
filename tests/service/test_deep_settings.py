"""Settings that are small, but nested so deeply that they would be costly to parse."""

import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.service.settings.toml_text import read_toml

DEEP = {
    "arrays": "a = " + "[" * 100_000,
    "dotted key": "a" + ".a" * 100_000 + " = 1",
    "quoted key": '"a"' + ' . "a"' * 100_000 + " = 1",
    "table": "[a" + ".a" * 100_000 + "]",
    "tables and keys": "a = " + "{a.a.a.a.a.a.a.a.a.a.a.a.a.a.a = " * 200 + "1" + "}" * 200,
}


@pytest.mark.parametrize("form", DEEP)
def test_deep_nesting_is_refused(tmp_path, form):
    (tmp_path / "deep.toml").write_text(DEEP[form])
    with pytest.raises(PdcFilterError, match="nested too deeply"):
        read_toml(tmp_path / "deep.toml")
