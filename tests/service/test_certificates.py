"""Certificates that are renewed in place, while the filter runs."""

import ssl

import trustme

from tests.support.live import HOST, said, until


def issue(authority, path, key_type=trustme.KeyType.ECDSA):
    authority.issue_cert(HOST, key_type=key_type).private_key_and_cert_chain_pem.write_to_path(path)


async def test_a_renewal_to_another_type_of_key_is_served(bench, tmp_path):
    old, new, path = trustme.CA(), trustme.CA(), tmp_path / "own.pem"
    issue(old, path)
    service = await bench.service(await bench.pmu(), {"listen": f"tls://{HOST}:0", "tls": {"certificate": path}})
    issue(new, path, trustme.KeyType.RSA)
    await service.reload(service.settings)
    trusting_only_the_new = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    new.configure_trust(trusting_only_the_new)
    assert (await bench.historian(service, ssl=trusting_only_the_new)).configs


async def test_a_source_is_checked_against_the_authority_that_the_file_now_holds(bench, tmp_path, logs):
    old, new, path = trustme.CA(), trustme.CA(), tmp_path / "ca.pem"
    old.cert_pem.write_to_path(path)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    old.issue_cert(HOST).configure_cert(context)
    pmu = await bench.pmu(tls=context)
    service = await bench.service({"url": pmu.url.replace("tcp", "tls"), "tls": {"ca": path}})
    await until(lambda: pmu.streaming)
    new.cert_pem.write_to_path(path)
    await service.reload(service.settings)
    pmu.hang_up()
    assert await until(lambda: said(logs, "not trusted"))
