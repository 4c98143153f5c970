"""In a log of traffic, the host that opens a connection is the player, in every dialect."""

import json
import random
from collections import Counter

import pytest
from samples import arcs, read, spelled

import torchgne as gne


def traffic(seed):
    """Rows for both directions of random connections, shuffled; and the connections."""
    rng, rows, opened = random.Random(seed), [], []
    for client_port in rng.sample(range(33000, 61000), 40):
        client, server = (f"10.0.0.{k}" for k in rng.sample(range(1, 7), 2))
        port = rng.choice([22, 443, 873, 5432, 7001, 50051])
        sent, received = rng.randrange(1, 999), rng.randrange(1, 999)
        rows += [
            (client, server, client_port, port, sent),
            (server, client, port, client_port, received),
        ]
        opened.append((client, server, sent + received))
    rng.shuffle(rows)
    return rows, opened


DIALECTS = {
    "aws": ("srcaddr", "dstaddr", "srcport", "dstport"),
    "nfdump 1.6": ("sa", "da", "sp", "dp"),
    "nfdump 1.7": ("srcAddr", "dstAddr", "srcPort", "dstPort"),
    "nfdump json": ("src4_addr", "dst4_addr", "src_port", "dst_port"),
    "silk": ("sIP", "dIP", "sPort", "dPort"),
    "netflow 9": ("IPV4_SRC_ADDR", "IPV4_DST_ADDR", "L4_SRC_PORT", "L4_DST_PORT"),
    "ipfix": (
        "sourceIPv4Address",
        "destinationIPv4Address",
        "sourceTransportPort",
        "destinationTransportPort",
    ),
    "cidds": ("Src IP Addr", "Dst IP Addr", "Src Pt", "Dst Pt"),
    "tshark": ("ip.src", "ip.dst", "tcp.srcport", "tcp.dstport"),
    "wireshark": ("Source", "Destination", "Source Port", "Destination Port"),
}


@pytest.mark.parametrize(("seed", "dialect"), list(enumerate(DIALECTS)))
def test_both_directions_of_a_connection_are_one_flow(seed, dialect, tmp_path):
    rows, opened = traffic(seed)
    order = random.Random(seed).sample(range(5), 5)
    lines = [[row[k] for k in order] for row in [(*DIALECTS[dialect], "octets"), *rows]]
    text = "\n".join(",".join(map(str, line)) for line in lines)
    assert arcs(read(tmp_path, text).game) == Counter(row[:2] for row in opened)
    total = Counter()
    for client, server, octets in opened:
        total[client, server] += octets
    assert arcs(read(tmp_path, text, weight="octets").game) == total
    source, destination = DIALECTS[dialect][:2]
    turned = read(tmp_path, text, player=destination, neighbor=source).game
    assert arcs(turned) == Counter(row[1::-1] for row in opened)


def log(*rows, more=""):
    return "\n".join([f"srcaddr dstaddr srcport dstport {more}", *rows])


def kinds(network):
    return {note.kind for note in network.notes if note.severity == "caveat"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        # Flags outrank ports, as a number, in letters or by name.
        (log("s c 40000 443 18", "c s 443 40000 2", more="tcp-flags"), "c>s"),
        (log("s c 40000 443 .A..S.", "c s 443 40000 ....S.", more="flg"), "c>s"),
        (log("s c 40000 443 SYN|ACK", "c s 443 40000 SYN", more="flags"), "c>s"),
        (log("s c 40000 41000 0x12", "c s 41000 40000 0x01", more="flags"), "c>s"),
        # NetFlow joins the flags of all packets, so both sides have the same.
        (log("s c 443 40000 ...AP.SF", "c s 40000 443 ...AP.SF", more="flg"), "c>s"),
        (log("s c 2049 800", "c s 800 2049"), "c>s"),
        (log("s c 443 1500", "c s 1500 443"), "c>s"),
        (
            log("s c 45000 40001", "c s 40001 45000", "s d 45000 40002", "d s 40002 45000"),
            "c>s d>s",
        ),
        (log("s c 443 51000"), "c>s"),
        (log("c s 1000 2000"), "c>s"),
        (log("a b 40000 443", "b a 443 40000", "b a 40001 443", "a b 443 40001"), "a-b"),
        ("src_ip,dst_ip,dst_port\nc,s,443\ns,c,51000\ns,t,52000\n", "c>s s>t"),
        ("src_ip,dst_ip,src_port\nc,s,51000\ns,c,443\n", "c>s"),
        ("src_ip,dst_ip,tcp_flags\nc,s,2\ns,c,18\n", "c>s"),
        (log("s c https 40,000", "c s 40,000 https"), "c>s"),
        ("id.orig_h,id.orig_p,id.resp_h,id.resp_p\ns,20,c,51000\n", "s>c"),
        (
            "src_addr,dst_addr\n1.1.1.2:443,1.1.1.1:40000\n1.1.1.1:40000,1.1.1.2:443",
            "1.1.1.1>1.1.1.2",
        ),
    ],
)
def test_the_opener_is_found_from_the_evidence(text, expected, tmp_path):
    network = read(tmp_path, text)
    assert arcs(network.game) == spelled(expected)
    assert not kinds(network)


@pytest.mark.parametrize(
    ("text", "expected", "kind"),
    [
        (log("s c 123 123 10", "c s 123 123 9.5", more="start"), "c>s", "guessed direction"),
        (log("s c 5001 20641", "c s 20641 5001"), "c>s", "guessed direction"),
        (log("c s 0 2048 ICMP", "s c 0 0 ICMP", more="proto"), "c>s", "guessed direction"),
        ("src_ip,dst_ip\nc,s\ns,c\n", "c-s", "possible replies"),
        (log("c s 40000 22 2", more="tcp-flags"), "c>s", "unanswered flows"),
        ("id.orig_h,id.resp_h,proto,conn_state\nc,s,udp,S0\n", "c>s", "unanswered flows"),
    ],
)
def test_what_the_log_cannot_show_is_a_caveat(text, expected, kind, tmp_path):
    network = read(tmp_path, text)
    assert arcs(network.game) == spelled(expected)
    assert kinds(network) == {kind}


@pytest.mark.parametrize(
    ("column", "good", "probe", "said"),
    [
        ("action", "ACCEPT", ["x s 4444 22 REJECT"], "REJECT"),
        ("action", "ACCEPT", ["x s 4444 22 ACCEPT", "x s 4444 22 REJECT"], "REJECT"),
        ("Action", "allow", ["x s 4444 22 deny", "x s 4445 22 reset-both"], "deny"),
        ("disposition", "ALLOWED", ["x s 4444 22 DENIED"], "DENIED"),
        ("conn_state", "SF", ["x s 4444 22 S0", "x s 4445 22 REJ"], "S0"),
        ("flg", ".AP.SF", ["x s 4444 22 ....S."], "SYN"),
        ("flg", ".AP.SF", ["x s 4444 22 ....S.", "s x 22 4444 .A.R.."], "SYN"),
    ],
)
def test_probes_are_left_out_and_mentioned(column, good, probe, said, tmp_path):
    text = log(f"c s 40000 443 {good}", *probe, f"s c 443 40000 {good}", more=column)
    network = read(tmp_path, text)
    assert arcs(network.game) == spelled("c>s") and network.game.labels == ["c", "s"]
    assert [note for note in network.notes if said in note and note.severity == "caveat"]


def test_a_late_blocked_packet_does_not_undo_a_connection(tmp_path):
    rows = ("c s 40000 443 ACCEPT", "s c 443 40000 ACCEPT", "s c 443 40000 REJECT")
    assert arcs(read(tmp_path, log(*rows, more="action")).game) == spelled("c>s")
    with pytest.raises(gne.GameError, match=r"only rows of blocked.*REJECT.*remove the column"):
        read(tmp_path, log("x s 40000 22 REJECT", more="action"))


def test_suricatas_events_make_one_flow_whose_totals_count_once(tmp_path):
    out, back = {"src_ip": "c", "dest_ip": "s"}, {"src_ip": "s", "dest_ip": "c"}
    so_far, final = ({"bytes_toserver": n, "bytes_toclient": 2 * n} for n in (10, 30))
    events = [
        (1, "fileinfo", back | {"fileinfo": {"size": 7}}),
        (1, "alert", back | {"direction": "to_client", "flow": so_far}),
        (1, "flow", out | {"flow": final}),
        (2, "alert", back | {"flow": out | so_far}),
        (3, "http", {"src_ip": "x", "dest_ip": "s"}),
        (3, "drop", {"src_ip": "x", "dest_ip": "s"}),
    ]
    text = "\n".join(json.dumps({"flow_id": k, "event_type": t} | rest) for k, t, rest in events)
    for weight, total in (None, 2), ("bytes", 120), ("fileinfo.size", 7):
        assert arcs(read(tmp_path, text, weight=weight).game) == {("c", "s"): total}


def test_aws_default_fields_need_no_header(tmp_path):
    rows = ["a b 40000 443 6 1 70 1 2 ACCEPT OK", "b a 443 40000 6 1 5 1 2 ACCEPT OK"]
    text = "".join(f"2 1 eni-1 {row}\n" for row in ["- - - - - - - 1 2 - NODATA", *rows])
    assert arcs(read(tmp_path, text).game) == spelled("a>b")
    assert arcs(read(tmp_path, text, player=4, neighbor=5, weight=10).game) == spelled("a>b:75")


def test_other_logs_without_a_header_skip_unset_rows(tmp_path):
    text = "v3 - - - -\nv3 1.1.1.1 1.1.1.2 6 70\nv3 1.1.1.1 1.1.1.2 6 5\n"
    game = read(tmp_path, text, player=2, neighbor=3, weight=5).game
    assert arcs(game) == spelled("1.1.1.1>1.1.1.2:75")


@pytest.mark.parametrize(("row", "neighbor"), [("{0} {1} {2} {3}", 3), ("{0} {2} {1} {3}", 4)])
def test_ports_and_actions_show_without_a_header(row, neighbor, tmp_path):
    rows, opened = traffic(0)
    text = "".join(f"v5 {row.format(*cells)} ACCEPT\n" for cells in rows)
    text += f"v5 {row.format('10.9.9.9', '10.0.0.1', 4444, 22)} REJECT\n"
    game = read(tmp_path, text, player=2, neighbor=neighbor).game
    assert arcs(game) == Counter(cells[:2] for cells in opened)


def test_labels_added_to_a_zeek_log_with_spaces(tmp_path):
    text = "#fields\tid.orig_h\tid.resp_h\ttunnel   label\na\tb\t-   Benign\n"
    assert arcs(read(tmp_path, text).game) == spelled("a>b")
    with pytest.raises(gne.GameError, match="cut short"):
        read(tmp_path, text + "a\tb\t-")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Date first seen   Proto   Src IP Addr:Port   Dst IP Addr:Port\n", "nfdump with -o csv"),
        ("10:00:00.1 IP 1.1.1.1.5000 > 1.1.1.2.80: Flags [S]\n", "tcpdump.*zeek -r"),
        ("May 1 kernel: IN=eth0 SRC=1.1.1.1 DST=1.1.1.2 LEN=40\n", "key=value.*src_ip,dst_ip"),
        ('{"artifacts": [], "artifactRelationships": []}', "Syft.*cyclonedx-json"),
        ('{"SchemaVersion": 2, "ArtifactName": "x"}', "Trivy.*CycloneDX"),
        ('{"name": "x", "lockfileVersion": 3, "packages": {}}', "npm sbom"),
    ],
)
def test_what_other_tools_print_is_refused_by_name(text, message, tmp_path):
    with pytest.raises(gne.GameError, match=message):
        read(tmp_path, text)
