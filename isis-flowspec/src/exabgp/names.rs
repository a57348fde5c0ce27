//! The names that ExaBGP has for values.

use crate::{ComponentKind, fragment};

type Names = &'static [(&'static str, u64)];

pub fn of(kind: ComponentKind) -> Names {
    match kind {
        ComponentKind::Protocol => PROTOCOLS,
        ComponentKind::Port | ComponentKind::DestinationPort | ComponentKind::SourcePort => PORTS,
        ComponentKind::IcmpType => ICMP_TYPES,
        ComponentKind::IcmpCode => ICMP_CODES,
        ComponentKind::TcpFlags => TCP_FLAGS,
        ComponentKind::Fragment => FRAGMENTS,
        _ => &[],
    }
}

/// `ipip` is 94, though IP in IP is mostly sent as 4.
const PROTOCOLS: Names = &[
    ("icmp", 1),
    ("igmp", 2),
    ("tcp", 6),
    ("egp", 8),
    ("udp", 17),
    ("rsvp", 46),
    ("gre", 47),
    ("esp", 50),
    ("ah", 51),
    ("ospf", 89),
    ("ipip", 94),
    ("pim", 103),
    ("sctp", 132),
];

/// The common ones of the thousands that ExaBGP knows.
const PORTS: Names = &[
    ("echo", 7),
    ("qotd", 17),
    ("chargen", 19),
    ("ftp-data", 20),
    ("ftp", 21),
    ("ssh", 22),
    ("telnet", 23),
    ("smtp", 25),
    ("domain", 53),
    ("bootps", 67),
    ("bootpc", 68),
    ("tftp", 69),
    ("http", 80),
    ("kerberos", 88),
    ("pop3", 110),
    ("sunrpc", 111),
    ("ntp", 123),
    ("netbios-ns", 137),
    ("netbios-dgm", 138),
    ("netbios-ssn", 139),
    ("imap", 143),
    ("snmp", 161),
    ("snmptrap", 162),
    ("bgp", 179),
    ("ldap", 389),
    ("https", 443),
    ("microsoft-ds", 445),
    ("isakmp", 500),
    ("syslog", 514),
    ("ldaps", 636),
    ("imaps", 993),
    ("pop3s", 995),
    ("ms-sql-s", 1433),
    ("ms-sql-m", 1434),
    ("ssdp", 1900),
    ("mysql", 3306),
    ("sip", 5060),
    ("mdns", 5353),
];

const ICMP_TYPES: Names = &[
    ("echo-reply", 0),
    ("unreachable", 3),
    ("source-quench", 4),
    ("redirect", 5),
    ("echo-request", 8),
    ("router-advertisement", 9),
    ("router-solicit", 10),
    ("time-exceeded", 11),
    ("parameter-problem", 12),
    ("timestamp", 13),
    ("timestamp-reply", 14),
    ("info-request", 15),
    ("info-reply", 16),
    ("mask-request", 17),
    ("mask-reply", 18),
    ("traceroute", 30),
    ("experimental-mobility", 41),
    ("extended-echo-request", 42),
    ("extended-echo-reply", 43),
    ("experimental-one", 253),
    ("experimental-two", 254),
];

const ICMP_CODES: Names = &[
    ("network-unreachable", 0),
    ("host-unreachable", 1),
    ("protocol-unreachable", 2),
    ("port-unreachable", 3),
    ("fragmentation-needed", 4),
    ("source-route-failed", 5),
    ("destination-network-unknown", 6),
    ("destination-host-unknown", 7),
    ("source-host-isolated", 8),
    ("destination-network-prohibited", 9),
    ("destination-host-prohibited", 10),
    ("network-unreachable-for-tos", 11),
    ("host-unreachable-for-tos", 12),
    ("communication-prohibited-by-filtering", 13),
    ("host-precedence-violation", 14),
    ("precedence-cutoff-in-effect", 15),
    ("redirect-for-network", 0),
    ("redirect-for-host", 1),
    ("redirect-for-tos-and-net", 2),
    ("redirect-for-tos-and-host", 3),
    ("ttl-eq-zero-during-transit", 0),
    ("ttl-eq-zero-during-reassembly", 1),
    ("required-option-missing", 1),
    ("ip-header-bad", 2),
];

const TCP_FLAGS: Names = &[
    ("fin", 0x1),
    ("syn", 0x2),
    ("rst", 0x4),
    ("push", 0x8),
    ("ack", 0x10),
    ("urg", 0x20),
    ("ece", 0x40),
    ("cwr", 0x80),
    ("ns", 0x100),
    ("urgent", 0x20),
];

const FRAGMENTS: Names = &[
    ("dont-fragment", fragment::DONT_FRAGMENT),
    ("is-fragment", fragment::IS_FRAGMENT),
    ("first-fragment", fragment::FIRST_FRAGMENT),
    ("last-fragment", fragment::LAST_FRAGMENT),
];
