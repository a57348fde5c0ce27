//! Records IS-IS frames for tshark.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use isis_proto::wire::Frame;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use tempfile::NamedTempFile;

use crate::{Namespace, PacketSocket, stdout_of};

/// Holds the IS-IS frames that arrive on an interface, which are those that the far end sent.
#[derive(Debug)]
pub struct Tap {
    socket: PacketSocket,
    frames: Vec<Vec<u8>>,
}

impl Tap {
    pub fn open(namespace: &Namespace, interface: &str) -> Self {
        Self {
            socket: PacketSocket::open(namespace, interface),
            frames: Vec::new(),
        }
    }

    /// All since it was opened.
    pub fn frames(&mut self) -> &[Vec<u8>] {
        let is_osi = |frame: &[u8]| Frame::parse(frame).is_some();
        let waiting = std::iter::from_fn(|| self.socket.receive(Duration::ZERO, is_osi));
        self.frames.extend(waiting);
        &self.frames
    }

    /// The frames so far as a pcap file.
    pub fn save(&mut self) -> NamedTempFile {
        write_capture(DataLink::ETHERNET, self.frames())
    }

    /// Checks that tshark reads every frame as IS-IS, and finds nothing malformed and no bad
    /// checksum. Returns the PDU type of each.
    #[track_caller]
    pub fn assert_sound(&mut self) -> Vec<u8> {
        /// Wireshark's `PI_WARN`. A TLV that it does not know draws only a note.
        const WARNING: u32 = 0x0060_0000;
        let fields = [
            "isis.type",
            "_ws.malformed",
            "_ws.expert.severity",
            "_ws.expert.message",
        ];
        let rows = tshark(self.save().path(), &[], &fields);
        assert!(!rows.is_empty() && rows.len() == self.frames.len());
        for (row, frame) in rows.iter().zip(&self.frames) {
            let mut severities = row[2].split(',').filter_map(|number| number.parse().ok());
            let is_sound = row[1].is_empty() && severities.all(|level: u32| level < WARNING);
            assert!(is_sound, "{row:?} in {}", hex::encode(frame));
        }
        let types = rows.iter().map(|row| row[0].parse().expect("a PDU type"));
        types.collect()
    }
}

/// A pcap file of these frames.
pub fn write_capture(datalink: DataLink, frames: &[Vec<u8>]) -> NamedTempFile {
    let header = PcapHeader {
        datalink,
        ..PcapHeader::default()
    };
    let mut writer = PcapWriter::with_header(Vec::new(), header).expect("a header");
    for frame in frames {
        let packet = PcapPacket::new(Duration::ZERO, frame.len() as u32, frame.as_slice());
        writer
            .write_packet(&packet.expect("a frame of its own length"))
            .expect("a frame that fits");
    }
    let file = NamedTempFile::with_prefix("isis-capture-").expect("a temporary file");
    std::fs::write(&file, writer.into_inner()).expect("writing a capture");
    file
}

/// These fields of each packet that tshark shows, given `options`. Repeats are joined by commas.
#[track_caller]
pub fn tshark(capture: &Path, options: &[&str], fields: &[&str]) -> Vec<Vec<String>> {
    let mut command = Command::new("tshark");
    command.arg("-nr").arg(capture).args(options);
    command.args(["-T", "fields"]);
    command.args(fields.iter().flat_map(|field| ["-e", field]));
    let split = |line: &str| line.split('\t').map(str::to_owned).collect();
    stdout_of(&mut command).lines().map(split).collect()
}
