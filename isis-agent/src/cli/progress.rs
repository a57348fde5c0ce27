//! A progress bar for a long list.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ipnet::IpNet;
use isis_flowspec::text::Source;

use crate::config::error::{BadInput, tell};
use crate::rules::list;

/// A shorter list is read too quickly to need a bar.
const LONG_LIST: usize = 256 << 10;

/// Shows only on a terminal, and goes when it is dropped.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn of(source: &Source) -> Self {
        let bar = match source.text().len() {
            ..LONG_LIST => ProgressBar::hidden(),
            length => ProgressBar::new(length as u64),
        };
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    /// Reads the list, with its warnings on standard error.
    pub fn entries(&self, source: &Source, field: Option<&str>) -> Result<Vec<IpNet>, BadInput> {
        self.style("reading {wide_bar} {bytes} of {total_bytes}");
        let warn = |report| self.0.suspend(|| tell(report));
        list::entries(
            source,
            field,
            &|read| self.0.set_position(read as u64),
            warn,
        )
    }

    /// For a step that does not say how far it has come.
    pub fn wait(&self, doing: String) {
        self.style("{spinner} {msg}, {elapsed}");
        self.0.set_message(doing);
        if !self.0.is_hidden() {
            self.0.enable_steady_tick(Duration::from_millis(100));
        }
    }

    fn style(&self, template: &str) {
        if let Ok(style) = ProgressStyle::with_template(template) {
            self.0.set_style(style);
        }
    }
}
