//! The daemon's standard error, for which no thread ever waits.
//!
//! Lines go into a queue that one thread writes out. While the queue is full, further lines are
//! dropped and counted.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// The queue takes a line while it holds fewer octets than this.
const ROOM: usize = 1 << 20;
/// At the exit, a log that takes no line for this long is given up.
const STALL: Duration = Duration::from_secs(1);
const LONGEST_FLUSH: Duration = Duration::from_secs(3);

struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// Of `lines`, and of the line that is being written.
    octets: usize,
    /// Zero until the thread runs.
    room: usize,
    dropped: u64,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    lines: VecDeque::new(),
    octets: 0,
    room: 0,
    dropped: 0,
});
static ARRIVED: Condvar = Condvar::new();
static WRITTEN: Condvar = Condvar::new();

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes each write as one line. In any process but the daemon it is plain standard error.
pub struct Writer;

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = queue();
        if queue.room == 0 {
            drop(queue);
            return io::stderr().write(line);
        }
        if queue.octets < queue.room {
            queue.octets += line.len();
            queue.lines.push_back(line.into());
            ARRIVED.notify_one();
        } else {
            queue.dropped += 1;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// From now on, [`Writer`] never waits. Call [`finish`] before the process ends.
pub fn start() -> io::Result<()> {
    std::thread::Builder::new().name("log".into()).spawn(run)?;
    queue().room = ROOM;
    Ok(())
}

/// How many lines have been lost since the start.
pub fn dropped() -> u64 {
    queue().dropped
}

/// Makes room for the lines that say why the process ends, however far behind the reader is.
pub fn make_room_for_last_lines() {
    let mut queue = queue();
    if queue.room == ROOM {
        queue.room += queue.octets;
    }
}

/// Waits until the queue is written, but not for a log that nobody reads.
pub fn finish() {
    let (mut queue, end) = (queue(), Instant::now() + LONGEST_FLUSH);
    while queue.octets > 0 && Instant::now() < end {
        let waited = WRITTEN.wait_timeout(queue, STALL);
        match waited.unwrap_or_else(PoisonError::into_inner) {
            (_, wait) if wait.timed_out() => return,
            (next, _) => queue = next,
        }
    }
}

fn run() {
    let mut reported = 0;
    loop {
        let waited = ARRIVED.wait_while(queue(), |queue| queue.lines.is_empty());
        let line = (waited.unwrap_or_else(PoisonError::into_inner).lines).pop_front();
        let line = line.unwrap_or_default();
        let is_written = write_out(&line).is_ok();
        let (dropped, has_caught_up) = {
            let mut queue = queue();
            queue.dropped += u64::from(!is_written);
            (queue.dropped, queue.lines.is_empty())
        };
        if is_written && has_caught_up && dropped > reported {
            let lines = dropped - std::mem::replace(&mut reported, dropped);
            tracing::error!(lines, "the log was not being read, so lines were dropped");
        }
        // Only now, so that `finish` also waits for that report.
        queue().octets -= line.len();
        WRITTEN.notify_all();
    }
}

fn write_out(mut line: &[u8]) -> io::Result<()> {
    let mut out = io::stderr();
    while !line.is_empty() {
        match out.write(line) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => line = &line[written..],
            // Whoever started us may have made the pipe non-blocking.
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                let room = PollFd::new(out.as_fd(), PollFlags::POLLOUT);
                let _ = poll(&mut [room], PollTimeout::NONE);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
