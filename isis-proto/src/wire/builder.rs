//! Writing PDUs.

use super::pdu::{CHECKSUM_AT, LSP_ID_AT};
use super::{Header, Key, PduType, fletcher, registry};

const MAX_VALUE_LEN: usize = 255;

/// A PDU in the making. The length, the signature and the checksums are filled in last.
pub struct PduBuilder<'a> {
    bytes: Vec<u8>,
    kind: PduType,
    key: Option<&'a Key>,
    checksum_at: Option<usize>,
}

impl<'a> PduBuilder<'a> {
    /// With a key, the authentication TLV comes first.
    pub fn new(header: &Header, key: Option<&'a Key>) -> Self {
        let mut builder = Self {
            bytes: header.to_bytes(),
            kind: header.pdu_type(),
            key,
            checksum_at: None,
        };
        if let Some(key) = key {
            builder.tlv(registry::AUTHENTICATION, &key.blank_value());
        }
        builder
    }

    /// # Panics
    /// If the value is longer than 255 octets.
    pub fn tlv(&mut self, code: u8, value: &[u8]) -> &mut Self {
        let length = u8::try_from(value.len()).expect("a TLV holds 255 octets");
        self.raw(&[code, length]).raw(value)
    }

    /// Appends TLVs that are already encoded.
    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    /// As many TLVs as the entries need: none for none.
    pub fn list<const N: usize>(
        &mut self,
        code: u8,
        entries: impl IntoIterator<Item = [u8; N]>,
    ) -> &mut Self {
        let entries: Vec<_> = entries.into_iter().collect();
        for chunk in entries.chunks(MAX_VALUE_LEN / N) {
            self.tlv(code, chunk.as_flattened());
        }
        self
    }

    /// How many entries of `size` octets [`list`](Self::list) can fit in `room` octets.
    pub(crate) fn list_capacity(room: usize, size: usize) -> usize {
        let in_one = MAX_VALUE_LEN / size;
        let full_tlv = 2 + in_one * size;
        room / full_tlv * in_one + (room % full_tlv).saturating_sub(2) / size
    }

    /// Adds RFC 3358's checksum, unless there is an HMAC (its section 4).
    pub fn checksum(&mut self) -> &mut Self {
        if !self.key.is_some_and(Key::is_hmac) {
            self.checksum_at = Some(self.bytes.len() + 2);
            self.tlv(registry::CHECKSUM, &[0, 0]);
        }
        self
    }

    /// Pads to `size`, or to one octet less if that is all there is to add.
    pub fn pad_to(&mut self, size: usize) -> &mut Self {
        while let Some(room) = size.checked_sub(self.bytes.len() + 2) {
            // Leaving a single octet would leave a gap that no TLV can fill.
            let length = if room == MAX_VALUE_LEN + 1 {
                MAX_VALUE_LEN - 1
            } else {
                room.min(MAX_VALUE_LEN)
            };
            self.tlv(registry::PADDING, &[0; MAX_VALUE_LEN][..length]);
        }
        self
    }

    /// # Panics
    /// If the PDU is longer than 65,535 octets.
    pub fn finish(&mut self) -> Vec<u8> {
        let mut bytes = std::mem::take(&mut self.bytes);
        let length = u16::try_from(bytes.len()).expect("a PDU holds 65,535 octets");
        bytes[self.kind.length_at()..][..2].copy_from_slice(&length.to_be_bytes());
        let is_lsp = matches!(self.kind, PduType::Lsp(_));
        if let Some(key) = self.key {
            let end = self.kind.header_len() + key.tlv_len();
            let place = end - key.proof_len()..end;
            let proof = key.proof(&bytes, is_lsp, place.clone());
            bytes[place].copy_from_slice(&proof);
        }
        if let Some(offset) = self.checksum_at {
            fletcher::fill(&mut bytes, offset);
        }
        if is_lsp {
            fletcher::fill(&mut bytes[LSP_ID_AT..], CHECKSUM_AT - LSP_ID_AT);
        }
        bytes
    }
}
