"""Handing pip's settings to uv."""

import pytest
from install import uv_variables


def test_uv_gets_the_settings_that_pip_would_use():
    lines = [
        ":env:.index-url='https://own.invalid/simple'",
        ":env:.disable-pip-version-check='1'",
        "global.index-url='https://site.invalid/simple'",
        "global.cert='/site ca.pem'",
        "install.find-links='\\n/one\\n/two'",
        "list.format='columns'",
    ]
    assert uv_variables("\n".join(lines)) == {
        "UV_INDEX_STRATEGY": "unsafe-best-match",
        "UV_INDEX_URL": "https://own.invalid/simple",
        "SSL_CERT_FILE": "/site ca.pem",
        "UV_FIND_LINKS": "/one,/two",
    }


@pytest.mark.parametrize("line", [":env:.no-index='1'", "global.client-cert='/own.pem'"])
def test_any_other_setting_leaves_the_work_to_pip(line):
    assert uv_variables(line) is None
