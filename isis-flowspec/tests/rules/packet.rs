//! Packets in words.

use isis_flowspec::text::packet::{describe, parse};

#[test]
fn a_packet_reads_back_as_it_was_written() {
    for text in [
        "udp 198.51.100.9:53 > 203.0.113.7:4000 length 900",
        "tcp [2001:db8::1]:1 > [2001:db8::2]:443 length 65535 tcp-flags SA dscp 46 label 1048575",
        "tcp 192.0.2.1:1 > 192.0.2.2:2 length 40 tcp-flags 0x0102 fragment dont-fragment",
        "icmp 192.0.2.1 > 192.0.2.2 length 84 icmp-type 0",
        "icmpv6 2001:db8::1 > 2001:db8::2 length 56 icmp-type 1 icmp-code 4 fragment first-fragment",
        "udp 192.0.2.1 > 192.0.2.2 length 1500 dscp 63 fragment is-fragment",
        "udp 2001:db8::1 > 2001:db8::2 length 49 fragment is-fragment+last-fragment",
        "253 192.0.2.1 > 192.0.2.2 length 20",
    ] {
        assert_eq!(describe(&parse(text).expect(text)), text);
    }
}

#[test]
fn what_is_left_out_is_zero_or_the_shortest() {
    assert_eq!(
        describe(&parse("TCP 192.0.2.1 to 192.0.2.2:80 fragment not-a-fragment").unwrap()),
        "tcp 192.0.2.1:0 > 192.0.2.2:80 length 40"
    );
}

#[test]
fn a_packet_that_cannot_exist_is_refused_at_the_word() {
    for (text, word, says) in [
        ("udp 192.0.2.1:53", "", "a shell needs the quotes"),
        ("192.0.2.1 > 192.0.2.2", "192.0.2.1", "write a packet as"),
        ("udpp 192.0.2.1 > 192.0.2.2", "udpp", "mean `udp`"),
        ("udp 192.0.2.0/24 > ::1", "192.0.2.0/24", "not an address"),
        ("udp 192.0.2.1 > ::1", "::1", "two families"),
        ("gre [::1]:5 > ::2", "[::1]:5", "no port"),
        ("udp ::1 > ::2 length 47", "47", "48 octets"),
        ("udp ::1 > ::2 length 50-60", "50-60", "one plain value"),
        ("udp ::1 > ::2 dscp 0xff", "0xff", "one plain value"),
        ("udp ::1 > ::2 lenght 50", "lenght", "mean `length`"),
        ("udp ::1 > ::2 tcp-flags S", "tcp-flags", "has no"),
        ("icmp ::1 > ::2 icmp-type 8", "icmp-type", "has no"),
        ("udp ::1 > ::2 fragment 0x06", "0x06", "not both"),
        ("udp ::1 > ::2 fragment 0x01", "0x01", "IPv6 has no"),
    ] {
        let error = parse(text).expect_err(text);
        assert_eq!(&text[error.span.clone()], word, "{text}");
        assert!(error.to_string().contains(says), "{text}: {error}");
    }
}
