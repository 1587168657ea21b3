"""A site's port turns away whoever is not in the study, and the run goes on."""

import datetime
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from fedcons.network.tls.identity import Certificate, Key
from tests.commands import FEDCONS, wait_until
from tests.network.tls.studies import NAMES, own_words, write_study


@pytest.fixture
def start(command):
    started = []

    def call(name, *words):
        with Path(f"{name}.log").open("w") as log:
            started.append(subprocess.Popen(words, stdout=log, stderr=log))
        return started[-1]

    yield call
    for process in started:
        process.kill()
        process.wait()


def certificate(key, signer, issuer=None, days=(-1, 9), ca=False):
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, os.urandom(4).hex())])
    ends = (datetime.datetime.now(datetime.timezone.utc) + datetime.timedelta(d) for d in days)
    builder = x509.CertificateBuilder(issuer or subject, subject, key.own.public_key(), 1, *ends)
    made = builder.add_extension(x509.BasicConstraints(ca, None), True).sign(
        signer.own, hashes.SHA256()
    )
    return made.public_bytes(serialization.Encoding.PEM)


def call(address, key, pem):
    """The code with which north ends a call."""
    credentials = grpc.ssl_channel_credentials(Path("north.crt").read_bytes(), key and key.pem, pem)
    options = [("grpc.ssl_target_name_override", "fedcons.invalid"), ("grpc.enable_http_proxy", 0)]
    with grpc.secure_channel(address, credentials, options) as channel:
        return channel.stream_stream("/fedcons.Study/Link")(iter([b"{}"]), timeout=9).code()


@pytest.mark.slow
def test_strangers_noise_and_a_site_that_starts_late_or_twice(start, command):
    study = write_study(timeout=2)
    address, south, stranger = study["sites"]["north"]["address"], Key.read("south.key"), Key.make()
    Path("south.crt").write_bytes(certificate(south, south, ca=True))
    issuer = Certificate.read("south.crt").own.subject

    def site(name):
        return start(name, *FEDCONS, "train", "study.yaml", *own_words(name))

    north, east = site("north"), site("east")
    wait_until(lambda: "waiting for south\n" in Path("north.log").read_text())
    east.kill()
    assert (
        call(address, stranger, certificate(stranger, south, issuer))
        == grpc.StatusCode.UNAUTHENTICATED
    )
    for key, pem in [
        (None, None),
        (stranger, stranger.certify("south").pem),
        (south, certificate(south, south, days=(-9, -1))),
    ]:
        assert call(address, key, pem) == grpc.StatusCode.UNAVAILABLE
    with (
        socket.create_connection(address.split(":")) as noise,
        socket.create_connection(address.split(":")),
    ):
        noise.sendall(os.urandom(10_000))
        rest = [site("south"), site("east")]
        assert [process.wait(90) for process in (north, *rest)] == [0] * 3
    assert "fedcons:" not in Path("north.log").read_text()

    Path("south.crt").write_bytes(certificate(south, south, days=(-9, -1)))
    assert "south.crt expired" in command("train", "study.yaml", *own_words("north"), status=2).err


@pytest.mark.slow
def test_an_impostor_is_not_dialled_and_a_site_that_stays_away_is_named(start, command):
    study = write_study([True, False])
    command("key", "false")
    study["sites"]["north"]["certificate"] = "false.crt"
    Path("false.yaml").write_text(json.dumps(study))
    start("false", *FEDCONS, "train", "false.yaml", *own_words("north"), "site.key=false.key")
    wait_until(lambda: "waiting" in Path("false.log").read_text())
    south = start("south", *FEDCONS, "train", "study.yaml", *own_words("south"), "site.wait=2")
    assert south.wait(60) == 4
    assert (
        "north (its port answers, but a certificate is refused) did not join"
        in Path("south.log").read_text()
    )
    assert Path("out-south/audit.jsonl").read_text() == ""


@pytest.mark.slow
def test_a_script_that_has_joined_simply_ends(start):
    write_study([True, False])
    script = """if True:
        import sys, torch, fedcons
        rank = fedcons.join("study.yaml", sys.argv[1] + ".key", allow_unmasked=True).rank
        w = torch.zeros(1, requires_grad=True)
        optimizer = fedcons.optim.PPCM(torch.optim.SGD([w], lr=0.1))
        for _ in range(300):
            optimizer.zero_grad()
            (w - 2 * rank).square().sum().backward()
            optimizer.step()
        print(round(w.item(), 3))
    """
    processes = [start(name, sys.executable, "-c", script, name) for name in NAMES[:2]]
    assert [process.wait(90) for process in processes] == [0, 0]
    assert all(Path(f"{name}.log").read_text().endswith("1.0\n") for name in NAMES[:2])
