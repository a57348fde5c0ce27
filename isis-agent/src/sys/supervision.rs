//! Ends the daemon when any of its threads or tasks panics.
//!
//! A daemon that has lost a part looks healthy while its rules go stale. One that ends is restarted
//! by its service manager, and the pinned XDP program enforces the rules meanwhile.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::panic::PanicHookInfo;
use std::sync::Mutex;

use nix::unistd::alarm;
use tracing::error;

/// How long it may take to log the panic.
const LOG_TIMEOUT_SECONDS: u32 = 5;

/// From now on, a panic anywhere in the process is logged and ends it with status 1.
///
/// This is a panic hook, so it covers every thread and task however it was started.
pub fn exit_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        // Later panics wait here for the exit, so the log shows the cause and not its effects.
        static FIRST: Mutex<()> = Mutex::new(());
        let _first = FIRST.lock();
        // If the panic left a lock of the log taken, SIGALRM ends the process.
        alarm::set(LOG_TIMEOUT_SECONDS);
        super::log::make_room_for_last_lines();
        log(panic);
        super::log::finish();
        // No destructor runs, so nothing acts on half-changed state. An abort would do the same,
        // but could leave a core file that holds the keys.
        // SAFETY: `_exit` has no preconditions.
        unsafe { libc::_exit(1) }
    }));
}

fn log(panic: &PanicHookInfo<'_>) {
    let backtrace = Backtrace::capture();
    let is_captured = backtrace.status() == BacktraceStatus::Captured;
    error!(
        thread = std::thread::current().name(),
        location = panic.location().map(ToString::to_string),
        panic = panic.payload_as_str(),
        backtrace = is_captured.then(|| backtrace.to_string()),
        "internal error; exiting, and leaving the pins as they are"
    );
}

/// Lets a test make `part` of the daemon panic, by creating a file of that name in the folder that
/// `ISIS_AGENT_FAIL_POINTS` names. While there is a file `PART.hold` instead, the thread makes
/// `PART.held` and waits here. It does nothing in a release build.
#[track_caller]
pub fn fail_point(part: &str) {
    if cfg!(debug_assertions)
        && let Some(folder) = std::env::var_os("ISIS_AGENT_FAIL_POINTS")
    {
        let path = std::path::Path::new(&folder).join(part);
        assert!(!path.exists(), "fail point {part}");
        let hold = path.with_extension("hold");
        if hold.exists() {
            let _ = std::fs::write(path.with_extension("held"), "");
        }
        while hold.exists() {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }
}
