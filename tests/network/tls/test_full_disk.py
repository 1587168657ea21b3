"""A site whose audit log cannot be written sends no bulletin, and ends the study."""

from unittest import mock

from fedcons.errors import InputError
from fedcons.network.audit import Audit
from fedcons.network.tls.link import TlsLink
from tests.network.tls.studies import at_all_sites, be_site, write_study


def test_no_bulletin_leaves_without_its_line(command):
    def with_a_full_disk_at_east(name, words):
        if "site.key=east.key" not in words:
            return be_site(name, [*words, "site.wait=5"])
        record = Audit.record

        def record_all_but_bulletins(log, peers, why, form, size):
            if form != "its settings":
                raise InputError("cannot write audit.jsonl: No space left on device")
            record(log, peers, why, form, size)

        with (
            mock.patch.object(Audit, "record", record_all_but_bulletins),
            mock.patch.object(TlsLink, "send_bulletin") as send,
        ):
            return be_site(name, words), send.call_count

    write_study()
    north, south, (east, sent) = at_all_sites(status=None, act=with_a_full_disk_at_east)
    assert sent == 0
    assert "No space left" in east.err
    assert [north.status, south.status, east.status] == [4, 4, 4]
