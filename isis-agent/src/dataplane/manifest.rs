//! The list of the rules in force and their slots, pinned beside the graph. From it a later run,
//! of any release, takes over the rules and their counters without having to read the graph.
//!
//! Three 32-bit words in host order (the format, the number of rules, the octets that follow) come
//! first. Each rule is then, in network order: its slot (4 octets), [`flag`]s (2), the length of
//! its NLRI (2), the NLRI, and those of the byte rate (4), packet rate (4), DSCP (1) and redirect
//! target (4 or 16) that the flags announce.

use std::net::IpAddr;

use anyhow::{Context, Result, bail};
use bytes::{Buf, BufMut};
use isis_ebpf::maps::Slot;
use isis_flowspec::{Actions, Dscp, Family, Filter, OffsetEncoding, Rate, Redirect, Rule};

use super::pins::{self, Pins};

/// The version of everything in the pin folder that one run leaves for the next.
pub const FORMAT: u32 = 1;
pub const FIELDS: [&str; 3] = ["format", "rules", "octets"];

mod flag {
    pub const IPV6: u16 = 1 << 0;
    pub const STRICT: u16 = 1 << 1;
    pub const LEAK: u16 = 1 << 2;
    pub const SAMPLE: u16 = 1 << 3;
    pub const CONTINUES: u16 = 1 << 4;
    pub const BYTE_RATE: u16 = 1 << 5;
    pub const PACKET_RATE: u16 = 1 << 6;
    pub const MARK: u16 = 1 << 7;
    pub const TO_IPV4: u16 = 1 << 8;
    pub const TO_IPV6: u16 = 1 << 9;
    pub const COPY: u16 = 1 << 10;
}

const HEADER: usize = size_of::<[u32; FIELDS.len()]>();

/// What an earlier run left in force.
#[derive(Default)]
pub struct Inheritance {
    pub rules: Vec<Rule>,
    pub slots: Vec<Slot>,
    /// After a crash in the middle of a switch, the slots of both sets.
    pub maybe_in_use: Vec<Slot>,
}

impl Inheritance {
    pub fn read(pins: &Pins) -> Result<Self> {
        let mut earlier = Self::default();
        for name in [pins::MANIFEST, pins::NEXT_MANIFEST] {
            if pins.path(name).exists() {
                let map = pins.array(name)?;
                let mut bytes = vec![0_u8; map.element_size()];
                map.read(0, &mut bytes)?;
                (earlier.rules, earlier.slots) = decode(&bytes)?;
                earlier.maybe_in_use.extend(&earlier.slots);
            }
        }
        Ok(earlier)
    }
}

pub fn encode(rules: &[Rule], slots: &[Slot]) -> Vec<u8> {
    let mut out = vec![0; HEADER];
    for (
        Rule {
            filter,
            actions,
            strict,
            leak,
        },
        slot,
    ) in rules.iter().zip(slots)
    {
        let target = actions.redirect.map(|redirect| redirect.target);
        let flags = [
            (filter.family() == Family::Ipv6, flag::IPV6),
            (*strict, flag::STRICT),
            (*leak, flag::LEAK),
            (actions.sample, flag::SAMPLE),
            (actions.continues, flag::CONTINUES),
            (actions.byte_rate.is_some(), flag::BYTE_RATE),
            (actions.packet_rate.is_some(), flag::PACKET_RATE),
            (actions.mark.is_some(), flag::MARK),
            (target.is_some_and(|target| target.is_ipv4()), flag::TO_IPV4),
            (target.is_some_and(|target| target.is_ipv6()), flag::TO_IPV6),
            (
                actions.redirect.is_some_and(|redirect| redirect.copy),
                flag::COPY,
            ),
        ];
        out.put_u32(slot.0);
        out.put_u16(flags.iter().map(|&(set, flag)| u16::from(set) * flag).sum());
        out.put_u16(filter.nlri().len() as u16);
        out.put_slice(filter.nlri());
        for rate in [actions.byte_rate, actions.packet_rate]
            .into_iter()
            .flatten()
        {
            out.put_f32(rate.per_second());
        }
        out.extend(actions.mark.map(Dscp::get));
        match target {
            Some(IpAddr::V4(address)) => out.put_u32(address.to_bits()),
            Some(IpAddr::V6(address)) => out.put_u128(address.to_bits()),
            None => {}
        }
    }
    let header = [FORMAT, rules.len() as u32, (out.len() - HEADER) as u32];
    out[..HEADER].copy_from_slice(bytemuck::bytes_of(&header));
    // BTF has no empty arrays.
    out.resize((out.len() + 1).next_multiple_of(4), 0);
    out
}

fn decode(mut bytes: &[u8]) -> Result<(Vec<Rule>, Vec<Slot>)> {
    let format = bytes.try_get_u32_ne()?;
    if format != FORMAT {
        bail!("its format is {format}, and this release reads format {FORMAT}");
    }
    let (count, length) = (bytes.try_get_u32_ne()?, bytes.try_get_u32_ne()?);
    let mut bytes = bytes.get(..length as usize).context("it is cut short")?;
    (0..count).map(|_| decode_rule(&mut bytes)).collect()
}

fn decode_rule(bytes: &mut &[u8]) -> Result<(Rule, Slot)> {
    let (slot, flags, length) = (
        bytes.try_get_u32()?,
        bytes.try_get_u16()?,
        bytes.try_get_u16()?,
    );
    let has = |flag: u16| flags & flag != 0;
    let nlri = bytes
        .split_off(..length.into())
        .context("it is cut short")?;
    let family = if has(flag::IPV6) {
        Family::Ipv6
    } else {
        Family::Ipv4
    };
    let filter = Filter::decode(family, nlri, OffsetEncoding::Rfc8956)?;
    let mut rate = |flag| has(flag).then(|| bytes.try_get_f32()).transpose();
    let (byte_rate, packet_rate) = (rate(flag::BYTE_RATE)?, rate(flag::PACKET_RATE)?);
    let mark = has(flag::MARK).then(|| bytes.try_get_u8()).transpose()?;
    let target = match (has(flag::TO_IPV4), has(flag::TO_IPV6)) {
        (true, _) => Some(IpAddr::V4(bytes.try_get_u32()?.into())),
        (_, true) => Some(IpAddr::V6(bytes.try_get_u128()?.into())),
        _ => None,
    };
    let actions = Actions {
        byte_rate: byte_rate.and_then(Rate::new),
        packet_rate: packet_rate.and_then(Rate::new),
        mark: mark.map(Dscp::from_low_bits),
        redirect: target.map(|target| Redirect {
            target,
            copy: has(flag::COPY),
        }),
        sample: has(flag::SAMPLE),
        continues: has(flag::CONTINUES),
    };
    Ok((
        Rule {
            filter,
            actions,
            strict: has(flag::STRICT),
            leak: has(flag::LEAK),
        },
        Slot(slot),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Format 1 as released. Later releases must go on reading these very octets.
    #[rustfmt::skip]
    fn fixture() -> Vec<u8> {
        let rules = hex::decode(concat!(
            "00000007", "0022", "0005", "0118c00002", "00000000",
            "00001000", "05fd", "0003", "038111", "47f42400", "447a0000", "2e", "c0000209",
            "00000000", "0200", "0003", "038106", "20010db8000000000000000000000001",
        ));
        let rules = rules.unwrap();
        [bytemuck::bytes_of(&[1, 3, rules.len() as u32]), &rules].concat()
    }

    #[test]
    fn format_one_is_read_and_written() {
        let fixture = fixture();
        let (rules, slots) = decode(&fixture).unwrap();
        let expected = [
            "match destination 192.0.2.0/24 then discard with strict",
            "ipv6 match protocol udp then rate-limit 125000 rate-limit 1000pps mark 46 \
             copy 192.0.2.9 action sample continue with leak",
            "ipv4 match protocol tcp then redirect 2001:db8::1",
        ];
        assert_eq!(rules, expected.map(|line| line.parse::<Rule>().unwrap()));
        assert_eq!(slots, [Slot(7), Slot(4096), Slot(0)]);
        assert_eq!(encode(&rules, &slots)[..fixture.len()], fixture);
    }

    #[test]
    fn another_format_or_a_short_manifest_is_refused() {
        let fixture = fixture();
        assert!((0..fixture.len()).all(|length| decode(&fixture[..length]).is_err()));
        let error = decode(bytemuck::bytes_of(&[2_u32, 0, 0])).unwrap_err();
        assert!(error.to_string().contains("format is 2"), "{error}");
    }
}
