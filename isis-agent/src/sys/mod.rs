//! What the agent asks of the kernel.

pub mod bpf;
pub mod heap;
pub mod host;
pub mod link;
pub mod listener;
pub mod log;
pub mod netlink;
pub mod supervision;
