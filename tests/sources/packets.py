"""Packet captures built with dpkt."""

import io
import socket
import struct

import dpkt

PMU, CLIENT = "192.0.2.1", "192.0.2.2"


def ip(transport, source=PMU, protocol=None, **fields):
    protocol = protocol or (6 if isinstance(transport, dpkt.tcp.TCP) else 17)
    if ":" in source:
        ends = {"src": socket.inet_pton(socket.AF_INET6, source), "dst": bytes(15) + b"\2"}
        raw = bytes(transport)
        return bytes(dpkt.ip6.IP6(nxt=protocol, hlim=64, plen=len(raw), data=raw, **ends))
    ends = {"src": socket.inet_aton(source), "dst": socket.inet_aton(CLIENT)}
    return bytes(dpkt.ip.IP(p=protocol, data=transport, **ends, **fields))


def ethernet(packet):
    kind = b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00"
    return (bytes(12) + kind + packet).ljust(60, b"\0")


def udp(payload, source=PMU, port=4713):
    return ip(dpkt.udp.UDP(sport=port, dport=4713, ulen=8 + len(payload), data=payload), source)


def udp_fragments(payload, identity, source=PMU):
    whole = bytes(dpkt.udp.UDP(sport=4713, dport=4713, ulen=8 + len(payload), data=payload))
    packets = []
    for at in range(0, len(whole), 1400):
        more, piece = at + 1400 < len(whole), whole[at : at + 1400]
        if ":" in source:
            packets.append(ip(struct.pack(">BxHI", 17, at | more, identity) + piece, source, 44))
        else:
            packet = ip(piece, source, 17, id=identity)
            packets.append(packet[:6] + struct.pack(">H", more << 13 | at // 8) + packet[8:])
    return packets


class Tcp:
    """One direction of a connection."""

    def __init__(self, source=PMU, port=4712, first=1000):
        self.source, self.port, self.first, self.sent = source, port, first, 0

    def syn(self):
        return self._segment(b"", -1, dpkt.tcp.TH_SYN | dpkt.tcp.TH_ACK)

    def send(self, payload):
        self.sent += len(payload)
        return self.at(self.sent - len(payload), payload)

    def at(self, offset, payload):
        return self._segment(payload, offset, dpkt.tcp.TH_ACK)

    def _segment(self, payload, offset, flags):
        sequence = (self.first + offset) % 2**32
        segment = dpkt.tcp.TCP(
            sport=self.port, dport=40000, seq=sequence, flags=flags, data=payload
        )
        return ip(segment, self.source)


def pcap(packets, link=ethernet, link_type=1, step_s=0.01):
    file = io.BytesIO()
    writer = dpkt.pcap.Writer(file, snaplen=1 << 18, linktype=link_type)
    for number, packet in enumerate(packets):
        writer.writepkt(link(packet), ts=1e9 + number * step_s)
    return file.getvalue()


def pcapng(packets):
    file = io.BytesIO()
    writer = dpkt.pcapng.Writer(file, snaplen=1 << 18)
    for packet in packets:
        writer.writepkt(ethernet(packet), ts=1e9)
    return file.getvalue()
