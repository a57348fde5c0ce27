//! How a command fails.

use std::io::ErrorKind;
use std::process::ExitCode;

use serde::{Deserialize, Serialize};

/// The user's input is at fault, which makes the exit status 2. Any other error makes it 1.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub enum BadInput {
    /// One message, which is printed as any other error is.
    #[error("{0}")]
    Message(String),
    /// Rendered diagnostics, which are printed as they are.
    #[error("{0}")]
    Report(String),
}

/// An error that ends the command with exit status 2.
pub fn bad_input(message: impl std::fmt::Display) -> anyhow::Error {
    BadInput::Message(message.to_string()).into()
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if nobody listens.
pub fn tell(message: impl std::fmt::Display) {
    use std::io::Write;
    let _ = crate::sys::log::Writer.write_all(format!("{message}\n").as_bytes());
}

/// Prints `error` and gives the exit status for it.
pub(crate) fn report(error: &anyhow::Error) -> ExitCode {
    if error.chain().any(is_closed_output) {
        return ExitCode::SUCCESS;
    }
    let input = error.downcast_ref::<BadInput>();
    match input {
        Some(BadInput::Report(report)) => tell(report),
        _ => tell(format_args!("error: {error:#}")),
    }
    ExitCode::from(if input.is_some() { 2 } else { 1 })
}

/// Whether the reader of our output has closed it, as `head` does.
fn is_closed_output(cause: &(dyn std::error::Error + 'static)) -> bool {
    let direct = cause
        .downcast_ref::<std::io::Error>()
        .map(std::io::Error::kind);
    let json = cause
        .downcast_ref()
        .and_then(serde_json::Error::io_error_kind);
    direct.or(json) == Some(ErrorKind::BrokenPipe)
}
