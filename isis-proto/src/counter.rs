//! Everything that a node discards, ignores or finds wrong.

macro_rules! counters {
    ($($variant:ident $name:literal $text:literal,)*) => {
        /// One reason to discard a PDU, to ignore part of one, or to raise an alarm.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Counter {
            $(#[doc = $text] $variant,)*
        }

        impl Counter {
            /// Every counter, in the order of its discriminant.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// Its name in `show counters` and in metrics.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// What happened, for the log.
            pub fn text(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}

counters! {
    NotIsis "not_isis" "discarded a frame that is not IS-IS, or is for another instance",
    Truncated "pdu_truncated" "discarded a PDU shorter than its header says",
    BadHeader "pdu_bad_header" "discarded a PDU with a malformed header",
    UnknownPduType "pdu_unknown_type" "discarded a PDU of an unknown type",
    VersionSkew "version_skew" "discarded a PDU of another protocol version",
    IdLengthMismatch "id_length_mismatch" "discarded a PDU whose system IDs are not 6 octets",
    MaxAreasMismatch "max_areas_mismatch" "discarded a PDU whose maximum of area addresses is not 3",
    LevelMismatch "level_mismatch" "discarded a PDU of a level that this interface does not run",
    OtherLevel "other_level" "skipped a neighbour's PDU of the level that it runs and we do not",
    NetworkMismatch "network_mismatch" "network type mismatch: one end is broadcast, the other point-to-point",
    AreaMismatch "area_mismatch" "area mismatch: level 1 needs a common area",
    TopologyMismatch "topology_mismatch" "discarded a hello with no topology in common",
    MtuMismatch "mtu_mismatch" "MTU mismatch",
    MtuTooSmall "mtu_too_small" "MTU mismatch: the link cannot carry a full LSP",
    DuplicateSystemId "duplicate_system_id" "duplicate system ID: another system uses ours",
    OwnPdu "own_pdu" "discarded our own hello: the link is looped, or two interfaces share it",
    ThreeWayInvalid "three_way_invalid" "discarded a hello with an invalid three-way state",
    ThreeWayMismatch "three_way_mismatch" "discarded a hello meant for another system or circuit",
    TooManyNeighbors "too_many_neighbors" "turned a neighbour away: the LAN has too many",
    NoAdjacency "no_adjacency" "discarded an LSP or SNP from a system that is not adjacent",
    AuthMissing "auth_missing" "authentication failed: the PDU carries none",
    AuthUnknownKey "auth_unknown_key" "authentication failed: no key has that algorithm and ID",
    AuthFailed "auth_failed" "authentication failed: wrong key, or an altered PDU",
    ChecksumWrong "checksum_wrong" "discarded a hello or SNP with a wrong checksum",
    ChecksumDoubled "checksum_doubled" "discarded a hello or SNP with several checksum TLVs",
    ChecksumInLsp "checksum_in_lsp" "discarded an LSP that carries the checksum TLV",
    EsnMissing "esn_missing" "discarded a hello or SNP without an extended sequence number",
    EsnDoubled "esn_doubled" "discarded a hello or SNP with several extended sequence numbers",
    EsnZeroSession "esn_zero_session" "discarded a hello or SNP whose ESN session number is zero",
    EsnReplayed "esn_replayed" "discarded a replayed hello or SNP",
    LspChecksum "lsp_bad_checksum" "discarded an LSP with a wrong checksum",
    LspZeroSequence "lsp_zero_sequence" "discarded an LSP with sequence number zero",
    PurgeRefused "purge_refused" "discarded a purge with a TLV that no purge may carry",
    DatabaseFull "database_full" "discarded an LSP: the database is full",
    CorruptLifetime "corrupt_remaining_lifetime" "CorruptRemainingLifetime: a new LSP arrived nearly expired",
    LifetimeRaised "lifetime_raised" "raised an LSP's remaining lifetime to the minimum",
    TlvDisallowed "tlv_disallowed" "ignored a TLV that is not allowed in its PDU",
    TlvUnknown "tlv_unknown" "ignored an unknown TLV",
    TlvMalformed "tlv_malformed" "ignored a malformed TLV",
    SubTlvUnknown "sub_tlv_unknown" "skipped a sub-TLV",
    SubTlvMalformed "sub_tlv_malformed" "ignored a malformed sub-TLV",
    LspTooLarge "lsp_too_large" "MTU mismatch: an LSP is too large to flood on this link",
    OwnLspOutbid "own_lsp_outbid" "replaced a copy of our own LSP that we did not issue in this run",
    SequenceExhausted "sequence_exhausted" "an LSP's sequence number is at its maximum",
    OwnLspsFull "own_lsps_full" "some of our content is not advertised",
}

impl Counter {
    /// Whether a healthy network causes it too.
    pub fn is_routine(self) -> bool {
        matches!(
            self,
            Self::NotIsis
                | Self::OtherLevel
                | Self::NoAdjacency
                | Self::LifetimeRaised
                | Self::SubTlvUnknown
                | Self::OwnLspOutbid
        )
    }

    pub(crate) fn because(self, detail: impl ToString) -> Finding {
        Finding {
            counter: self,
            detail: detail.to_string(),
        }
    }
}

/// One occurrence of a [`Counter`], with its particulars.
#[derive(Debug)]
pub(crate) struct Finding {
    pub counter: Counter,
    pub detail: String,
}

impl From<Counter> for Finding {
    fn from(counter: Counter) -> Self {
        Self {
            counter,
            detail: String::new(),
        }
    }
}
