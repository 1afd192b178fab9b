"""Which options of a cluster go together."""

import pytest

from rhd_dask import InputError
from rhd_dask.options.jobs import ClusterOptions

REMOTE = {"scheduler": "tls://127.0.0.1:1"}


def test_a_scheduler_needs_no_tls_files():
    assert ClusterOptions.parse(REMOTE).is_remote
    assert ClusterOptions.parse({**REMOTE, "tls_ca_file": "ca", "tls_cert": "cert"}).is_remote


@pytest.mark.parametrize(
    "given",
    [
        {"tls_key": "key"},
        {"tls_ca_file": "ca", "tls_cert": "cert"},
        {**REMOTE, "tls_ca_file": "ca"},
        {**REMOTE, "tls_cert": "cert", "tls_key": "key"},
    ],
)
def test_half_a_tls_setting_is_refused(given):
    with pytest.raises(InputError, match="TLS needs"):
        ClusterOptions.parse(given)
