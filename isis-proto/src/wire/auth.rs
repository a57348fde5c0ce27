//! Authentication: clear text (ISO 10589), HMAC-MD5 (RFC 5304) and HMAC-SHA (RFC 5310).

use std::fmt;
use std::ops::Range;

use hmac::digest::Digest;
use hmac::{EagerHash, Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::pdu::{CHECKSUM_AT, LIFETIME_AT};
use super::{Header, Pdu, registry};

const CLEARTEXT: u8 = 1;
const GENERIC_CRYPTO: u8 = 3;
const HMAC_MD5: u8 = 54;
/// Stands in for the digest while it is computed (RFC 5310 section 3.3).
const APAD: [u8; 4] = [0x87, 0x8f, 0xe1, 0xf3];

/// How a [`Key`] authenticates a PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    /// The password itself is sent (ISO 10589), so anyone on the link can read it.
    #[serde(rename = "cleartext")]
    Cleartext,
    /// HMAC-MD5 (RFC 5304), which has no key ID.
    #[serde(rename = "hmac-md5")]
    HmacMd5,
    /// HMAC-SHA-1 (RFC 5310), with a digest of 20 octets.
    #[serde(rename = "hmac-sha-1")]
    HmacSha1,
    /// HMAC-SHA-224 (RFC 5310), with a digest of 28 octets.
    #[serde(rename = "hmac-sha-224")]
    HmacSha224,
    /// HMAC-SHA-256 (RFC 5310), with a digest of 32 octets.
    #[serde(rename = "hmac-sha-256")]
    HmacSha256,
    /// HMAC-SHA-384 (RFC 5310), with a digest of 48 octets.
    #[serde(rename = "hmac-sha-384")]
    HmacSha384,
    /// HMAC-SHA-512 (RFC 5310), with a digest of 64 octets.
    #[serde(rename = "hmac-sha-512")]
    HmacSha512,
}

impl Algorithm {
    /// Whether PDUs name their key.
    pub fn has_key_id(self) -> bool {
        !matches!(self, Self::Cleartext | Self::HmacMd5)
    }
}

/// Why [`authenticate`] rejected a PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AuthError {
    /// The PDU has no complete authentication TLV.
    #[error("no authentication")]
    Missing,
    /// No key has the authentication type and key ID that the PDU names.
    #[error("no key has that algorithm and ID")]
    UnknownKey,
    /// The password or digest is wrong for every key of that type and ID.
    #[error("wrong key")]
    Failed,
}

/// A shared secret. `Debug` does not show it.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    algorithm: Algorithm,
    id: u16,
    secret: Vec<u8>,
    is_plain_hmac: bool,
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({:?}, {})", self.algorithm, self.id)
    }
}

impl Key {
    /// The most that a TLV holds of a password.
    pub const MAX_SECRET_LEN: usize = 254;
    /// The size of HMAC-SHA-512's TLV.
    pub(crate) const LONGEST_HMAC_TLV: usize = 69;

    /// `None` if the secret is empty or too long. Only the SHA algorithms use `id`.
    pub fn new(algorithm: Algorithm, id: u16, secret: &[u8]) -> Option<Self> {
        let fits = (1..=Self::MAX_SECRET_LEN).contains(&secret.len());
        fits.then(|| Self {
            algorithm,
            id,
            secret: secret.to_vec(),
            is_plain_hmac: false,
        })
    }

    /// Gives the secret to HMAC as it is (RFC 2104), as some routers do. RFC 5310 section 3.3 first
    /// hashes a secret that is longer than the digest.
    #[must_use]
    ///
    /// Internal: shared with the agent, and not promised to anyone else.
    #[doc(hidden)]
    pub fn with_plain_hmac(self) -> Self {
        Self {
            is_plain_hmac: true,
            ..self
        }
    }

    /// Whether [`with_plain_hmac`](Self::with_plain_hmac) makes a difference: the secret is longer
    /// than a SHA digest, but not longer than the block, past which HMAC hashes it too.
    ///
    /// Internal: shared with the agent, and not promised to anyone else.
    #[doc(hidden)]
    pub fn has_long_secret(&self) -> bool {
        let block = match self.algorithm {
            Algorithm::Cleartext | Algorithm::HmacMd5 => return false,
            Algorithm::HmacSha1 | Algorithm::HmacSha224 | Algorithm::HmacSha256 => 64,
            Algorithm::HmacSha384 | Algorithm::HmacSha512 => 128,
        };
        (self.proof_len() + 1..=block).contains(&self.secret.len())
    }

    /// Whether it signs the PDU's content, which a clear-text password does not.
    pub fn is_hmac(&self) -> bool {
        self.algorithm != Algorithm::Cleartext
    }

    /// The octets of the TLV's value before the password or digest.
    fn preamble(&self) -> Vec<u8> {
        match self.algorithm {
            Algorithm::Cleartext => vec![CLEARTEXT],
            Algorithm::HmacMd5 => vec![HMAC_MD5],
            _ => [&[GENERIC_CRYPTO][..], &self.id.to_be_bytes()].concat(),
        }
    }

    pub(super) fn proof_len(&self) -> usize {
        match self.algorithm {
            Algorithm::Cleartext => self.secret.len(),
            Algorithm::HmacMd5 => 16,
            Algorithm::HmacSha1 => 20,
            Algorithm::HmacSha224 => 28,
            Algorithm::HmacSha256 => 32,
            Algorithm::HmacSha384 => 48,
            Algorithm::HmacSha512 => 64,
        }
    }

    /// The TLV's value with zeros for the proof.
    pub(super) fn blank_value(&self) -> Vec<u8> {
        let mut value = self.preamble();
        value.resize(value.len() + self.proof_len(), 0);
        value
    }

    /// The size of the whole TLV.
    pub(crate) fn tlv_len(&self) -> usize {
        2 + self.blank_value().len()
    }

    /// The password, or the digest of `pdu`, that belongs at `place`.
    pub(super) fn proof(&self, pdu: &[u8], is_lsp: bool, place: Range<usize>) -> Vec<u8> {
        let digest: fn(&Self, &[u8]) -> Vec<u8> = match self.algorithm {
            Algorithm::Cleartext => return self.secret.clone(),
            Algorithm::HmacMd5 => Self::hmac::<md5::Md5>,
            Algorithm::HmacSha1 => Self::hmac::<sha1::Sha1>,
            Algorithm::HmacSha224 => Self::hmac::<sha2::Sha224>,
            Algorithm::HmacSha256 => Self::hmac::<sha2::Sha256>,
            Algorithm::HmacSha384 => Self::hmac::<sha2::Sha384>,
            Algorithm::HmacSha512 => Self::hmac::<sha2::Sha512>,
        };
        let filler = if self.algorithm.has_key_id() {
            APAD
        } else {
            [0; 4]
        };
        let mut text = pdu.to_vec();
        text[place].as_chunks_mut().0.fill(filler);
        if is_lsp {
            text[LIFETIME_AT..][..2].fill(0);
            text[CHECKSUM_AT..][..2].fill(0);
        }
        digest(self, &text)
    }

    fn hmac<D: EagerHash + Digest>(&self, text: &[u8]) -> Vec<u8> {
        let mac = if self.has_long_secret() && !self.is_plain_hmac {
            Hmac::<D>::new_from_slice(&D::digest(&self.secret))
        } else {
            Hmac::<D>::new_from_slice(&self.secret)
        };
        let mac = mac.expect("HMAC takes a key of any length");
        mac.chain_update(text).finalize().into_bytes().to_vec()
    }
}

/// Checks, in constant time, that one of `keys` vouches for the PDU. With no keys, all pass.
///
/// Only the first authentication TLV counts, so a forged PDU costs one digest a key at most.
///
/// # Errors
///
/// Fails if the PDU has no authentication TLV, names a key that is not among `keys`, or has a wrong
/// password or digest.
pub fn authenticate(pdu: &Pdu<'_>, keys: &[Key]) -> Result<(), AuthError> {
    if keys.is_empty() {
        return Ok(());
    }
    let tlv = (pdu.tlvs())
        .find(|tlv| tlv.code == registry::AUTHENTICATION && !tlv.truncated)
        .ok_or(AuthError::Missing)?;
    let is_lsp = matches!(pdu.header, Header::Lsp { .. });
    let end = tlv.offset + tlv.value.len();
    let mut error = AuthError::UnknownKey;
    for key in keys {
        let Some(offered) = tlv.value.strip_prefix(&key.preamble()[..]) else {
            continue;
        };
        error = AuthError::Failed;
        if offered.len() == key.proof_len()
            && key
                .proof(pdu.bytes(), is_lsp, end - offered.len()..end)
                .ct_eq(offered)
                .into()
        {
            return Ok(());
        }
    }
    Err(error)
}
