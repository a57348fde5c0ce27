//! Finds the faults in the IS-IS keys.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use isis_proto::{NetworkType, Options, SystemId};

use super::{Config, Problem, keys};

/// A circuit ID is one octet, and never zero.
pub(super) const MAX_INTERFACES: usize = 255;
/// Well within what 256 fragments hold.
const MAX_PREFIXES: usize = 15_000;
const MAX_LSP_GEN_INTERVAL: Duration = Duration::from_secs(120);

/// Collects the faults under one path.
struct Checker<'a> {
    path: String,
    problems: &'a mut Vec<Problem>,
}

impl Checker<'_> {
    fn refuse(&mut self, faulty: bool, key: &str, message: impl Into<String>) {
        if faulty {
            self.problems
                .push(Problem::new(format!("{}{key}", self.path), message));
        }
    }

    fn range<T: PartialOrd + fmt::Display>(
        &mut self,
        key: &str,
        value: Option<T>,
        range: RangeInclusive<T>,
    ) {
        let message = format!("`{key}` is from {} to {}", range.start(), range.end());
        self.refuse(
            value.is_some_and(|value| !range.contains(&value)),
            key,
            message,
        );
    }
}

impl Config {
    /// Reads the files of secrets, whose paths are relative to `folder`, and reports every fault.
    ///
    /// # Errors
    ///
    /// Returns each invalid value and unreadable secret file, with the key that it is at.
    pub fn load(&mut self, folder: &Path) -> Result<(), Vec<Problem>> {
        let mut problems = Vec::new();
        self.check(&mut Checker {
            path: String::new(),
            problems: &mut problems,
        });
        keys::load(&mut self.keys, folder, "keys", &mut problems);
        for index in 0..self.interfaces.len().min(MAX_INTERFACES) {
            let path = format!("interface.{index}.");
            keys::load(
                &mut self.interfaces[index].keys,
                folder,
                &format!("{path}keys"),
                &mut problems,
            );
            self.check_interface(
                index,
                &mut Checker {
                    path,
                    problems: &mut problems,
                },
            );
        }
        if problems.is_empty() {
            Ok(())
        } else {
            Err(problems)
        }
    }

    fn check(&self, checker: &mut Checker<'_>) {
        checker.refuse(
            self.net.system == SystemId::default(),
            "net",
            "the system ID cannot be all zeros",
        );
        checker.refuse(
            self.hostname
                .as_ref()
                .is_some_and(|name| name.len() > 255 || name.contains(char::is_control)),
            "hostname",
            "a hostname has at most 255 bytes, and no control characters",
        );
        checker.range("lsp-lifetime", self.lsp_lifetime, 5..=u16::MAX);
        let lifetime = self
            .lsp_lifetime
            .unwrap_or(isis_proto::Config::new(self.net.clone()).lsp_lifetime);
        // RFC 7987 section 3.1.
        checker.refuse(
            self.min_remaining_lifetime
                .is_some_and(|floor| floor < lifetime),
            "min-remaining-lifetime",
            format!(
                "`min-remaining-lifetime` cannot be lower than `lsp-lifetime`, which is {lifetime}"
            ),
        );
        // A refresh may wait this long too, and has a quarter of the lifetime to spare.
        let longest = MAX_LSP_GEN_INTERVAL.min(Duration::from_secs(lifetime.into()) / 5);
        checker.refuse(
            self.lsp_gen_interval.is_some_and(|span| span.0 > longest),
            "lsp-gen-interval",
            format!(
                "`lsp-gen-interval` is at most {MAX_LSP_GEN_INTERVAL:?}, and a fifth of `lsp-lifetime`"
            ),
        );
        checker.refuse(
            self.other_areas().len() >= Options::MAX_AREAS,
            "areas",
            format!(
                "a system has at most {} areas, with the one in `net`",
                Options::MAX_AREAS
            ),
        );
        checker.range(
            "lsp-mtu",
            self.lsp_mtu,
            isis_proto::Config::MIN_LSP_MTU..=9216,
        );
        checker.range("max-fragments", self.max_fragments, 1..=256);
        checker.range("max-lsps", self.max_lsps, 1..=1_000_000);
        checker.refuse(
            self.prefixes.len() > MAX_PREFIXES,
            "prefixes",
            format!("the limit is {MAX_PREFIXES} prefixes"),
        );
        let too_many = self.interfaces.len() > MAX_INTERFACES;
        checker.refuse(
            too_many,
            "interface",
            format!("the limit is {MAX_INTERFACES} interfaces"),
        );
    }

    fn check_interface(&self, index: usize, checker: &mut Checker<'_>) {
        let interface = &self.interfaces[index];
        let name = &interface.name;
        let is_odd = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
        let lender = interface.address_from.as_ref();
        for (key, name) in [("name", Some(name)), ("address-from", lender)] {
            checker.refuse(
                name.is_some_and(|name| {
                    !(1..libc::IFNAMSIZ).contains(&name.len()) || name.contains(is_odd)
                }),
                key,
                "an interface's name has 1 to 15 bytes, and no spaces, `/` or `:`",
            );
        }
        checker.refuse(
            lender == Some(name),
            "address-from",
            "name another interface, such as \"lo\"; this one's own addresses are used anyway",
        );
        let repeated = self.interfaces[..index]
            .iter()
            .any(|earlier| earlier.name == *name);
        checker.refuse(repeated, "name", "this interface is listed twice");
        checker.refuse(
            interface
                .level
                .is_some_and(|level| level.intersection(self.level).is_none()),
            "level",
            format!(
                "this system runs {} only; change `level` at the top",
                self.level
            ),
        );
        checker.range("hello-interval", interface.hello_interval, 1..=600);
        checker.range("hello-multiplier", interface.hello_multiplier, 2..=100);
        checker.range("priority", interface.priority, 0..=127);
        checker.range("metric", interface.metric, 1..=0xff_ffff);
        checker.range("lsp-rate", interface.lsp_rate, 1..=100_000);
        let [level_1, level_2] = self.circuit(interface).esn.0;
        checker.refuse(
            interface.network == NetworkType::PointToPoint && level_1 != level_2,
            "esn",
            "a point-to-point link has one hello for both levels, so give `esn` one value",
        );
    }
}
